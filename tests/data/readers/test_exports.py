"""Label files as tools export them give the true labels or a message, never other labels."""

import base64
import cProfile
import csv
import itertools
import json
import re
import shutil
import zipfile
from pathlib import Path
from urllib.parse import quote

import numpy as np
import openpyxl
import pytest

from gps_keras import InputError
from gps_keras.data.load import open_source
from gps_keras.data.source import Layout

PETS = ("cat", "dog", "guinea pig")
TRUTH = {f"{n}.png": PETS[n % 3] for n in range(9)}
ROWS = [{"file": name, "label": label} for name, label in TRUTH.items()]


def touch(root, *names):
    """Nothing is decoded, so an image can be an empty file."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.fixture
def root(tmp_path):
    return touch(tmp_path / "set", *(f"images/{name}" for name in TRUTH))


def write(file, rows):
    header = list(dict.fromkeys(key for row in rows for key in row))
    cells = [header, *([row.get(key) for key in header] for row in rows)]
    if file.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [["Labels of May"], [], *cells]:
            book.active.append(row)
        book.save(file)
    elif file.suffix == ".json":
        file.write_text(json.dumps(rows, indent=1))
    elif file.suffix == ".jsonl":
        file.write_text("\n".join(map(json.dumps, rows)))
    else:
        with file.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, "excel" if file.suffix == ".csv" else "excel-tab").writerows(cells)
    return file


def read(path, class_list=None, **layout):
    """Each file's class, the test files, and all that was said."""
    with open_source(str(path), class_list=class_list, layout=Layout(**layout)) as source:
        samples = list(source.samples())
    tests = {each.picture.name for each in samples if each.is_test}
    return {x.picture.name: x.class_name for x in samples}, tests, " ".join(source.notes)


def refusal(path, **layout):
    with pytest.raises(InputError) as caught:
        read(path, **layout)
    return caught.value.message.as_flags


ADDRESSES = [
    lambda name: name,
    lambda name: Path(name).stem,
    lambda name: f"D:\\work\\images\\{name}",
    lambda name: f"/data/upload/7/00c0ffee-{name.replace(' ', '_')}",
    lambda name: f"/data/local-files/?d=set/images/{quote(name)}",
    lambda name: f"https://photos.invalid/{quote(name)}?key=a/b.c&n=1",
    lambda name: f"/tasks/3/presign/?fileuri={base64.urlsafe_b64encode(name.encode()).decode()}",
]


@pytest.mark.parametrize("seed", range(150))
def test_a_random_label_file(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def shuffled(values):
        return [values[n] for n in rng.permutation(len(values))]

    classes = pick(PETS, ("X", "Y", "target"), ("3", "10", "20"), ("label", "set", "café"))
    names = list(map(pick("{}.png", "{:04}.JPG", "été {}.jpg").format, range(12)))
    labels = shuffled(classes * 4)
    touch(tmp_path, *(pick("images/", "batch{}/", "").format(0) + name for name in names))
    columns = {pick("image", "file_name", "Datei"): list(map(pick(*ADDRESSES), names))}
    heading = pick("label", "Class", "choice", "Tier", None)
    wrap = pick("{}", "{}", '["{}"]', "['{}']", '{{"choices": ["{}"]}}').format
    if heading:
        columns[heading] = list(map(wrap, labels))
    else:
        columns |= {name: [int(name == label) for label in labels] for name in classes}
    marked = [n < 3 for n in range(12)]
    split = pick({}, {"is_valid": marked}, {"subset": ["test" * x for x in marked]})
    harmless = {"width": [640, 480] * 6, "lead_time": rng.random(12).tolist()}
    misleading = {
        "id": shuffled(range(12)),
        "": shuffled(range(12)),
        "annotator": [1, 2] * 6,
        "thumbnail": shuffled(names),
        "photographer": ["Ada", "Bo"] * 6,
        "category": shuffled(labels),
        "corrected_label": [*labels[1:], labels[0]],
        "blurred": [0, 0, 1] * 4,
        "prediction": shuffled(labels),
        "ground_truth": [*labels[2:], *labels[:2]],
    }
    extra = {name: misleading[name] for name in shuffled(list(misleading))[: pick(0, 1, 2, 3)]}
    if heading in ("Tier", None):
        # A column that is headed as the labels is rightly preferred to one that is not.
        extra = {n: x for n, x in extra.items() if not re.search("category|label|truth", n)}
    columns = dict(shuffled([*(columns | split | pick({}, harmless) | extra).items()]))
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    file = write(tmp_path / f"export.{pick('csv', 'tsv', 'json', 'jsonl', 'xlsx')}", shuffled(rows))
    try:
        found, tests, _ = read(pick(file, tmp_path))
    except InputError as error:
        assert extra, error
        assert "_column" in str(error)
    else:
        assert found == dict(zip(names, labels, strict=True))
        assert tests == set(names[:3] if split else ())


def task(name, *choices):
    """As Label Studio exports it, with a cancelled annotation and a model's guess."""
    results = [{"result": [{"from_name": "pet", "value": {"choices": [x]}}]} for x in choices]
    wrong = {"result": [{"from_name": "pet", "value": {"choices": ["owl"]}}], "was_cancelled": True}
    data = {"image": f"/data/upload/1/1234abcd-{name}"}
    return {"id": 1, "data": data, "annotations": [*results, wrong], "predictions": [wrong]}


@pytest.mark.parametrize(
    "content",
    [
        [*(task(name, label, label) for name, label in TRUTH.items()), task("later.png")],
        TRUTH,
        {Path(name).stem: label for name, label in TRUTH.items()},
        {name: {"tags": [label]} for name, label in TRUTH.items()},
        [{"image": name, "annotations": [{"label": label}]} for name, label in TRUTH.items()],
        {"version": 2, "rows": ROWS},
        {"file": list(TRUTH), "label": list(TRUTH.values())},
        {"file": dict(enumerate(TRUTH)), "label": dict(enumerate(TRUTH.values()))},
        list(TRUTH.items()),
        [{"image": {"bytes": None, "path": x["file"]}, "label": x["label"]} for x in ROWS],
    ],
)
def test_shapes_of_json(root, content):
    (root / "export.json").write_text(json.dumps(content))
    assert read(root)[0] == TRUTH


def test_splits_by_sheet_by_key_and_by_folder(root, tmp_path):
    parts, expected = {"train": ROWS[3:], "test": ROWS[:3]}, (TRUTH, {"0.png", "1.png", "2.png"})
    (root / "all.json").write_text(json.dumps(parts))
    book = openpyxl.Workbook()
    for split, rows in parts.items():
        sheet = book.create_sheet(split)
        for row in [rows[0], *(row.values() for row in rows)]:
            sheet.append(list(row))
        touch(tmp_path / "hub" / split, *(row["file"] for row in rows))
        write(tmp_path / "hub" / split / "metadata.jsonl", rows)
    book.save(root / "all.xlsx")
    for path in (root / "all.json", root / "all.xlsx", tmp_path / "hub"):
        assert read(path)[:2] == expected


def test_a_teachable_machine_project(tmp_path):
    with zipfile.ZipFile(tmp_path / "pets.tm", "w") as project:
        for name in ("manifest.json", "Class 1-!-0.jpg", "hot-dog-!-0.jpg"):
            project.writestr(name, "{}")
    assert set(read(tmp_path / "pets.tm")[0].values()) == {"Class 1", "hot-dog"}


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ('{"choices": ["cat", "dog"]}', "several classes: 'cat', 'dog'"),
        ("cat dog", "several classes"),
        ("dog;owl", "several classes"),
        ('[{"x": 1, "y": 2}]', "several classes"),
    ],
)
def test_a_cell_of_several_classes(root, cell, cause):
    write(root / "labels.csv", [{"file": "0.png", "label": cell}, *ROWS[1:]])
    assert cause in refusal(root)


@pytest.mark.parametrize("cell", ["[]", "Unlabeled", "no_label", None, "NA", "#REF!"])
def test_no_label_is_not_a_class(root, cell):
    write(root / "labels.json", [{"file": "0.png", "label": cell}, *ROWS[1:]])
    found, _, said = read(root)
    assert found == dict([*TRUTH.items()][1:])
    assert "1 row of labels.json with no label" in said


def test_a_folder_of_images_with_no_label(tmp_path):
    root = touch(tmp_path / "set", "cat/0.png", "no_label/1.png")
    found, _, said = read(root)
    assert (found, "no_label is not read" in said) == ({"0.png": "cat"}, True)
    (tmp_path / "list.txt").write_text("cat\nno_label")
    assert len(read(root, tmp_path / "list.txt")[0]) == 2
    assert "has no labels" in refusal(touch(tmp_path / "new", "images/0.png"))


def test_totals_and_an_empty_column(root):
    write(root / "labels.xlsx", [*ROWS, {"file": "Total", "label": 9}])
    assert read(root)[0] == TRUTH
    write(root / "labels.xlsx", [x | {"label": None, "by": x["label"]} for x in ROWS])
    assert "The column 'label' of" in refusal(root)


def test_the_flag_chooses_between_two_columns_of_images(root):
    write(root / "labels.csv", [x | {"previous": f"{(n + 1) % 9}.png"} for n, x in enumerate(ROWS)])
    assert "'file', 'previous'. Name it with --image_column" in refusal(root)
    assert read(root, image_column="file")[0] == TRUTH
    assert read(root, image_column="3")[0]["1.png"] == "cat"


def test_row_numbers_do_not_stand_in_for_files_that_are_elsewhere(root):
    write(root / "labels.csv", [x | {"id": n, "file": f"IMG_{n}.jpg"} for n, x in enumerate(ROWS)])
    assert "labels.csv gives no labels to images" in refusal(root)


def test_a_missing_image_is_not_replaced_by_its_namesake(tmp_path):
    touch(tmp_path, "day1/a.png", "day2/b.png")
    rows = [{"file": "day2/a.png", "label": "cat"}, {"file": "day2/b.png", "label": "dog"}]
    assert "a.png" not in read(write(tmp_path / "labels.csv", rows))[0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cvat.xml", '<image name="0.png"><tag label="cat"/></image>'),
        ("coco.json", '{"images": [{"file_name": "0.png"}], "categories": [{"name": "cat"}]}'),
        ("cut.json", '[{"file": "0.png", "lab'),
        ("twice.json", '{"0.png": "cat", "1.png": "dog", "0.png": "dog"}'),
        ("long.csv", "file,label,note\n0.png,cat,ok\n1.png,dog," + "x" * 2**18),
        ("train.lst", "0\t1\t0.png"),
        ("export.csv.gz", ""),
        ("labels.pkl", ""),
        ("annotations.json", '{"classes": ["cat"], "labels": {"0": 0}}'),
        ("labels.parquet", ""),
        ("labels.xlsx", "damaged"),
    ],
    ids=lambda text: text[:16],
)
def test_a_label_file_that_is_not_read_is_named(root, name, text):
    (root / name).write_text(text)
    assert name in refusal(root)
    assert name in refusal(root / name)
    (root / "images").rename(root / "north")
    assert "--class_folders=top" in refusal(root)
    assert name in read(touch(root, "south/a.png"))[2]
    assert name not in read(root, class_folders="top")[2]


def test_a_table_beside_class_folders(tmp_path):
    touch(tmp_path, *(f"{label}/{name}" for name, label in TRUTH.items()))
    write(file := tmp_path / "labels.csv", [x | {"is_valid": n < 1} for n, x in enumerate(ROWS)])
    assert read(tmp_path) == (TRUTH, {"0.png"}, "")
    write(file, [x | {"label": x["label"].upper()} for x in ROWS])
    assert "labels.csv does not" in read(tmp_path)[2]
    for rows in ([{"file": "0.png", "label": "dog"}], [x | {"label": "pet"} for x in ROWS]):
        write(file, rows)
        assert "labels.csv and the folders give the images different" in refusal(tmp_path)


@pytest.mark.parametrize("packed", [False, True])
def test_our_own_folders_are_not_classes(tmp_path, packed):
    root = touch(tmp_path / "set", "cat/0.png", "dog/1.png", "runs/a/run.json", "pets/model.json")
    path = shutil.make_archive(str(root), "zip", tmp_path, "set") if packed else root
    assert read(path, several_classes=True) == ({"0.png": "cat", "1.png": "dog"}, set(), "")


def test_a_model_inside_a_split_is_not_a_class_even_with_images(tmp_path):
    touch(tmp_path, "train/cat/0.png", "train/pets/model.json", "train/pets/x.png", "model.json")
    found, _, said = read(tmp_path)
    assert (found, "holds a model" in said) == ({"0.png": "cat"}, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('"file" "from" "label"\n"a" "0.png" "web" "cat"\n"b" "1.png" "web" "dog"', "more cells"),
        ("file,label\n0.png,cat\n1.png,guinea pig, young", "line 3, has more cells"),
        ('file,label,note\n0.png,cat,"small\n1.png,dog,\n2.png,cat,', "quote that is not closed"),
        ("file,label,by\n0.png,cat,Bo\nfile,by,label\n1.png,Ada,dog", "line 3, starts another"),
        ("Train\nfile,label\n0.png,cat\nTest\nfile,label\n1.png,dog", "line 4, starts another"),
    ],
    ids=["row names of R", "unquoted comma", "open quote", "joined files", "stacked splits"],
)
def test_cells_under_the_wrong_headings(root, text, cause):
    (root / "labels.csv").write_text(text)
    assert cause in refusal(root)


def test_a_file_that_is_cut_short_makes_no_class(root):
    text = "file,label\n" + "\n".join(f"{name},{label}" for name, label in TRUTH.items())
    (root / "labels.csv").write_text(text)
    assert read(root)[0] == TRUTH
    for cut in range(1, len("guinea pig")):
        (root / "labels.csv").write_text(text[:-cut])
        assert re.search("cut short.*'guinea pig'", refusal(root))
    (root / "labels.csv").write_text(text.removesuffix(" pig") + "\n")
    assert read(root)[0] == TRUTH | {"8.png": "guinea"}


def write_encoded(root, names, encoding):
    truth = {name: names[n % len(names)] for n, name in enumerate(TRUTH)}
    lines = ["file;label", *map(";".join, truth.items()), ""]
    (root / "labels.csv").write_bytes("\r\n".join(lines).encode(encoding))
    return truth


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "names", [("été", "hiver"), ("maçã", "pão"), ("men\u2019s", "10°"), ("año", "thé")], ids=ascii
)
def test_western_classes_as_excel_saves_them(root, names, encoding):
    truth = write_encoded(root, names, encoding)
    labels, _, said = read(root)
    assert labels == truth
    assert ("read as Windows-1252" in said) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "cp1251"])
def test_another_script_is_refused_or_its_garbled_classes_are_shown(root, encoding):
    words = {
        "shift_jis": ["猫", "犬", "良品", "不良品", "りんご", "ソファ"],
        "gbk": ["狗", "鸟", "苹果", "合格", "划痕", "正常"],
        "cp1251": ["кот", "пёс", "яблоко", "брак", "птица", "кошка"],
    }
    for names in itertools.combinations(words[encoding], 2):
        write_encoded(root, names, encoding)
        try:
            labels, _, said = read(root)
        except InputError as error:
            assert "Save it as CSV UTF-8" in str(error)
        else:
            assert "read as Windows-1252" in said
            assert all(f"'{label}'" in said for label in labels.values())


def test_a_class_that_an_earlier_conversion_damaged_is_refused(root):
    write_encoded(root, ["cat", "caf\ufffd"], "utf-8")
    assert "line 3: the class 'caf\ufffd' has lost a letter" in refusal(root)


def test_a_confidence_of_zero_denies_the_label(root):
    rows = [{"ImageID": x["file"], "LabelName": x["label"], "Confidence": 1} for x in ROWS]
    rows[0] |= {"LabelName": "dog", "Confidence": 0}
    write(root / "labels.csv", [*rows, rows[1] | {"LabelName": "cat", "Confidence": 0.0}])
    labels, _, said = read(root)
    assert labels == {name: label for name, label in TRUTH.items() if name != "0.png"}
    assert "Passed over 2 rows" in said


def test_predictions_are_pointed_out(root):
    write(root / "answers.csv", [row | {"rank": 1, "score": n / 7} for n, row in enumerate(ROWS)])
    labels, _, said = read(root)
    assert labels == TRUTH and "Did a model guess" in said


def test_a_note_may_take_several_lines(root):
    write(root / "labels.csv", [row | {"note": "blurred,\nlike 1.png, or so"} for row in ROWS])
    assert read(root)[0] == TRUTH


@pytest.mark.parametrize("others", ["", "cat"], ids=["only corrections", "every row"])
def test_a_second_column_of_the_same_classes_must_agree(root, others):
    write(root / "a.csv", [x | {"checked": others if n else "dog"} for n, x in enumerate(ROWS)])
    assert "'checked', 'label'. Name it with --label_column" in refusal(root)
    assert read(root, label_column="label")[0] == TRUTH
    write(root / "a.csv", [x | {"checked": x["label"], "predicted": "dog"} for x in ROWS])
    assert read(root)[0] == TRUTH


def test_a_doubtful_heading_is_named_where_another_column_could_do(root):
    write(root / "a.csv", [{"file": name, "pet": x, "tags": "day"} for name, x in TRUTH.items()])
    assert "The classes are column 'tags'" in read(root)[2]


@pytest.mark.parametrize(
    ("data", "result"),
    [({"label": "owl"}, []), ({}, [{"from_name": "choice", "value": {"choices": ["sharp"]}}])],
    ids=["imported labels", "a second question"],
)
def test_no_other_label_beats_an_annotation_of_label_studio(root, data, result):
    tasks = [task(name) for name in TRUTH]
    for each, label in zip(tasks, TRUTH.values(), strict=True):
        own = {"from_name": "pet", "value": {"taxonomy": [["animal", label]]}}
        each["data"] |= data
        each["annotations"].append({"result": [own, *result]})
    write(root / "export.json", tasks)
    assert "'choices.pet'" in refusal(root)
    assert read(root, label_column="pet")[0] == TRUTH


def test_masks_beside_their_images_are_not_a_class(root):
    assert "has no labels" in refusal(touch(root, *(f"masks/{name}" for name in TRUTH)))


def test_a_heading_that_is_also_a_file_name(root):
    touch(root, "images/image.jpg")
    write(root / "labels.csv", [{"image": name, "label": label} for name, label in TRUTH.items()])
    assert read(root)[0] == TRUTH


def test_numbers_of_classes_and_of_rows_are_not_file_names(root):
    (root / "id2label.json").write_text(json.dumps(dict(enumerate(reversed(PETS)))))
    assert "has no labels" in refusal(root)
    write(root / "labels.csv", [{"": n, "name": f"a{n}", "label": PETS[n % 2]} for n in range(9)])
    assert "labels.csv gives no labels" in refusal(root)
    write(root / "labels.csv", ROWS)
    assert read(root)[0] == TRUTH


def test_tables_inside_folders_that_pass_for_classes(tmp_path):
    for site, rows in (("north", ROWS[:5]), ("south", ROWS[5:])):
        write(touch(tmp_path / site, *(x["file"] for x in rows)) / "metadata.jsonl", rows)
    assert "metadata.jsonl and the folders give the images different" in refusal(tmp_path)
    assert read(tmp_path, label_column="label")[0] == TRUTH


def test_a_sheet_that_is_not_read_is_named(root):
    book = openpyxl.load_workbook(write(root / "labels.xlsx", ROWS[1:]))
    book.create_sheet("June").append(["0.png", "cat"])
    book.save(root / "labels.xlsx")
    assert "sheet June, gives no labels" in read(root)[2]


def test_folders_of_dates_are_not_taken_for_classes(tmp_path):
    touch(tmp_path / "flat", "2024-05/0.png", "2024-06/1.png")
    assert "Check that this is a class: '2024-05'" in read(tmp_path / "flat")[2]
    touch(tmp_path / "deep", "2024-05/cat/0.png", "2024-06/cat/1.png", "2024-06/dog/2.png")
    assert "--class_folders" in refusal(tmp_path / "deep")


@pytest.mark.parametrize("word", ["-1", "unknown", "None", "?", '"'])
def test_a_word_that_may_mean_no_label_is_pointed_out(root, word):
    write(root / "labels.csv", [{"file": "0.png", "label": word}, *ROWS[1:]])
    assert f"Check that this is a class: '{word}'" in read(root)[2]


@pytest.mark.parametrize(
    ("heading", "test", "train"),
    [
        ("is_valid", "Yes", "No"),
        ("is_training_image", 0, 1),
        ("Usage", "PublicTest", "Training"),
        ("test", True, False),
        ("train", 0, 1),
    ],
)
def test_columns_of_splits(root, heading, test, train):
    write(root / "a.csv", [x | {heading: train if n else test} for n, x in enumerate(ROWS)])
    assert read(root)[:2] == (TRUTH, {"0.png"})
    write(root / "a.csv", [x | {"dataset": "web", "split": n % 2} for n, x in enumerate(ROWS)])
    assert "line 2: the split is '0'" in refusal(root)


def test_a_growing_folder_may_have_one_photo_and_an_empty_class(tmp_path):
    (touch(tmp_path / "a", "cat/0.png") / "dog").mkdir()
    write(touch(tmp_path / "b", "0.png") / "labels.csv", ROWS[:1])
    for folder in (tmp_path / "a", tmp_path / "b", touch(tmp_path / "c", "cat/0.png")):
        assert read(folder, growing=True)[0] == {"0.png": "cat"}


@pytest.mark.parametrize("table", [False, True])
def test_the_work_grows_with_the_classes_and_not_with_their_square(tmp_path, table):
    def calls(count):
        names = [f"c{n}/images/0.png" for n in range(count)]
        path = touch(tmp_path / str(count), *names)
        if table:
            path = write(path / "a.csv", [{"file": x, "label": x.split("/")[0]} for x in names])
        with cProfile.Profile() as profile, open_source(str(path)) as source:
            assert len(source.class_names) == count
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(400) < 5 * calls(100)


def test_too_many_classes_are_refused_before_any_is_decoded(root, monkeypatch):
    monkeypatch.setattr("gps_keras.data.source.MAX_CLASSES", 2)
    assert "3 classes, and the limit is 2" in refusal(write(root / "labels.csv", ROWS))


def test_a_stray_cell_does_not_drop_a_one_hot_class(root):
    rows = [{"file": x["file"]} | {n: f"{n == x['label']:e}" for n in PETS} for x in ROWS]
    assert read(write(root / "_classes.csv", rows))[0] == TRUTH
    rows[0]["cat"] = "#DIV/0!"
    assert "holds '#DIV/0!'. Write 0 or 1" in refusal(write(root / "_classes.csv", rows))


def test_a_slip_in_a_class_s_spelling_is_pointed_out(root):
    write(root / "labels.csv", [{"file": "0.png", "label": "Cat."}, *ROWS[1:]])
    assert "almost alike: 'Cat.', 'cat'" in read(root)[2]


def test_a_lone_folder_under_a_table_is_no_class_unless_one_class_would_do(root):
    write(root / "labels.csv", ROWS)
    (root / "images").rename(root / "shots")
    assert read(root, several_classes=True)[0] == TRUTH
    assert "Give the table's own path" in refusal(root, growing=True)
