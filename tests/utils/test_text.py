import csv
import io
import subprocess
import sys

import pytest

from gps_keras.utils.errors import InputError
from gps_keras.utils.text import csv_text, decode_file, table


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("is_table", [False, True])
def test_unicode_is_read_with_or_without_a_mark(encoding, is_table):
    text = "file,label\n1.png,été\n2.png,猫\n"
    assert decode_file(text.encode(encoding), "a.csv", is_table)[0] == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accent_far_down_decides_the_encoding(encoding):
    text = "1.png,cat\n" * 50_000 + "2.png,café\n"
    assert decode_file(text.encode(encoding), "a.csv", is_table=True) == (text, encoding)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("cat\nété\ndog\n".encode("cp1252"), "line 2, is not UTF-8 text"),
        (b"\xef\xbb\xbfcat\n\n\xe9t\xe9\n", "line 3, is not UTF-8 text"),
        ("cat\ndog".encode("utf-16")[:-1], "line 2, is not UTF-16 text"),
        (bytes(range(256)), "is not text"),
        (b"cat\n" * 1000 + b"\0", "zero bytes"),
    ],
    ids=["code page", "false mark", "cut short", "binary", "padded"],
)
def test_what_cannot_be_decoded_is_refused_with_a_remedy(data, cause):
    with pytest.raises(InputError, match=rf"^a\.txt.*{cause}.*Save it as UTF-8"):
        decode_file(data, "a.txt")


def test_chardet_is_imported_only_to_read_a_file():
    script = (
        "import sys; sys.argv = ['gps-keras']\n"
        "import gps_keras.cli.flag_files, gps_keras.data\n"
        "assert not {'chardet', 'tensorflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("name", "width"), [("猫", 2), ("กิน", 2), ("👩\u200d🔬", 2)], ids=ascii)
def test_a_table_counts_the_cells_that_a_terminal_fills(name, width):
    lines = table([[name, "1"], ["abcd", "2"]], "<>").splitlines()
    assert lines == [f"{name}{' ' * (4 - width)}  1", "abcd  2"]


def test_every_control_character_stays_in_its_csv_field():
    marks = [*map(chr, [*range(1, 32), *range(0x7F, 0xA0), 0x2028, 0x2029]), *'",;']
    rows = [[f"a{mark}=b", "c"] for mark in marks]
    written = csv_text(rows)
    assert list(csv.reader(io.StringIO(written, newline=""))) == rows
    assert all(f'"a{mark}=b",c' in written for mark in marks if mark != '"')
