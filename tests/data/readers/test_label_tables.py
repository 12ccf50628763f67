import json

import pytest

from tests.data.miniatures import (
    bag,
    bag_of,
    holds,
    load,
    noise,
    notes,
    refusal,
    save,
    write_classes,
)

CLASSES = noise(("café, noir", "dog"), count=4)
ROWS = [
    (f"{n:03}", name, x) for n, (name, x) in enumerate((k, x) for k in CLASSES for x in CLASSES[k])
]


@pytest.fixture
def table(tmp_path):
    for stem, _, image in ROWS:
        save(tmp_path / "images" / f"{stem}.png", image)

    def write(head, row, encoding="utf-8", tail=""):
        lines = [
            row.format(
                stem=stem,
                name=name,
                n=n,
                dog=int(name == "dog"),
                cafe=int(name != "dog"),
                odd=n % 2,
            )
            for n, (stem, name, _) in enumerate(ROWS)
        ]
        (tmp_path / "labels.csv").write_bytes((head + "\r\n".join(lines) + tail).encode(encoding))
        return tmp_path

    return write


@pytest.mark.parametrize(
    "how",
    [
        ("file,label\n", '{stem}.png,"{name}"'),
        ("", "{name}\t{stem}.PNG", "utf-16"),
        ("sep=;\nMy photos;;\n;;\nDatei;Klasse;\n", "{stem}.png; {name} ;", "utf-8-sig", "\n;;\n"),
        ("id;Class Name;class_id;width\n", "{n};{name};{dog};{odd}", "cp1252"),
        (",path,label,note\n", '{odd},C:\\Users\\ada\\images\\{stem}.jpg,"{name}","two\nlines"'),
        ('filename,"café, noir", dog\n', "{stem}.png,{cafe}, {dog}"),
    ],
    ids=["plain", "no header", "title", "ids", "paths", "one-hot"],
)
def test_tables_as_they_are_saved(table, how):
    folder = table(*how)
    for found in (load(folder), load(folder / "labels.csv")):
        assert bag_of(found, found.train, found.test) == bag(CLASSES)
        assert found.splits == "labels from 'labels.csv'"


def test_a_column_of_splits_and_a_column_that_must_be_named(table):
    folder = table("file,animal,shelf,split\n", '{stem}.png,"{name}",{dog},<{odd}>')
    text = (folder / "labels.csv").read_text().replace("<0>", "train").replace("<1>", "Val")
    (folder / "labels.csv").write_text(text)
    assert "'animal', 'shelf'. Name it with --label_column" in refusal(folder)
    halves = ({name: images[start::2] for name, images in CLASSES.items()} for start in (0, 1))
    assert holds(load(folder, label_column="animal"), *halves)
    assert load(folder, label_column="3").class_names == ("0", "1")
    assert "in a column 'colour'" in refusal(folder, label_column="colour")


@pytest.mark.parametrize(
    ("tail", "cause"),
    [("\n000.png,dog", "line 10: 000.png already has the class"), ("\ngone.png,dog", "gone.png")],
)
def test_rows_that_cannot_be_right(table, tail, cause):
    assert cause in refusal(table("file,label\n", '{stem}.png,"{name}"', tail=tail))


@pytest.mark.parametrize(
    ("name", "page"), [("кот", "cp1251"), ("σπίτι", "cp1253"), ("傷", "shift_jis")]
)
def test_another_code_page_is_not_guessed(table, name, page):
    assert "Save it as CSV UTF-8" in refusal(
        table("file,label\n", f"{{stem}}.png,{name}{{dog}}", page)
    )


def test_a_code_page_that_passes_for_western_is_pointed_out(table):
    said = notes(load(table("file,label\n", "{stem}.png,kůň{dog}", "cp1250")))
    assert "read as Windows-1252. Check the classes. They include 'kùò0', 'kùò1'." in said


def test_tables_that_are_not_labels_do_no_harm(table, tmp_path):
    folder = table("file,label\n", '{stem}.png,"{name}"')
    (folder / "sample_submission.csv").write_text("file,label\n000.png,dog\n001.png,dog")
    assert load(folder).class_names == tuple(CLASSES)
    other = write_classes(tmp_path / "other", noise())
    (other / "boxes.csv").write_text("file,class\ncat/0.png,ear\ncat/0.png,tail")
    assert load(other).class_names == ("cat", "dog")


def test_images_without_a_label_are_counted(table):
    folder = table("file,label\n", '{stem}.png,"{name}"', tail="\nnew.png,")
    save(folder / "images/new.png", noise(seed=5)["cat"][0])
    assert "1 image with no label: 'new.png'" in notes(load(folder))


def test_a_table_beside_class_folders_must_agree_and_may_label_the_test_images(tmp_path):
    train, test = noise(("007", "012")), noise(("007", "012"), 1, seed=1)
    write_classes(tmp_path / "Final_Training/Images", train)
    for name, (image,) in test.items():
        save(tmp_path / f"Final_Test/Images/t{name}.png", image)
    (tmp_path / "Final_Test/GT.csv").write_text(
        "Filename;Width;ClassId\nt007.ppm;8;7\nt012.ppm;8;12"
    )
    assert holds(load(tmp_path), train, test)
    (tmp_path / "all.csv").write_text("file,label\n007/0.png,7\n007/1.png,12\n012/0.png,12")
    assert "give the images different classes" in refusal(tmp_path)


@pytest.mark.parametrize("path", [[], {}], ids=str)
def test_a_taxonomy_that_is_no_path_is_refused(table, path):
    folder = table("", "")
    (folder / "labels.csv").unlink()
    answer = {"result": [{"value": {"taxonomy": [path]}}]}
    task = {"data": {"image": "000.png"}, "annotations": [answer]}
    (folder / "labels.json").write_text(json.dumps([task]))
    assert "as JSON" in refusal(folder)
