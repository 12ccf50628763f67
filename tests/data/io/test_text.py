import pytest

from gps_keras.data.io.text import read_labels, read_names
from gps_keras.data.io.tree import DiskFile
from gps_keras.utils.errors import InputError


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "list.txt").write_bytes(text.encode(encoding))
        return DiskFile(str(tmp_path / "list.txt"))

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_names(saved, encoding):
    text = (
        '# mine\r\n cafe\u0301 noir \r\n\r\n"sea lion"\rn01440764 tench, Tinca\nn01443537,n01484850'
    )
    expected = {"café noir", "sea lion", "n01440764", "n01443537", "n01484850"}
    assert read_names(saved(text, encoding)) == expected


@pytest.mark.parametrize(
    ("text", "delimiter"),
    [
        ("a.JPEG\tn1\t0\t5\nb.jpg\tn2\t1\t9\n", "\t"),
        ('filename,label\n"a.JPEG", n1\n,\nb.jpg,"n2"\n', ","),
        ("label,filename\nn1,a.JPEG\nn2,b.jpg\n", ","),
    ],
)
def test_labels(saved, text, delimiter):
    assert read_labels(saved(text), delimiter) == {"a.JPEG": "n1", "b.jpg": "n2"}


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_names, "cat\ncafé", "line 2, is not UTF-8"),
        (read_names, "\n", "names no classes"),
        (read_labels, "a.jpg,n1\nb.jpg", "line 2: expected"),
        (read_labels, "a.jpg,n1\na.jpg,n2", "line 2: a.jpg already has the class 'n1'"),
        (read_labels, "filename,label\n", "labels no images"),
        (read_labels, "filename;label\na.JPEG;n1\nb.jpg;n2\n", "labels no images"),
        (read_labels, "a.JPEG   n1 0 5\nb.jpg n2 1 9", "labels no images"),
    ],
)
def test_bad_text(saved, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text, "cp1252"))
