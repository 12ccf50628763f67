import csv
import io
import json

from gps_keras.commands.predictions import FORMATS

LABELLED = [('a,"b"\n.png', [("=1+1", 0.5), ("\x1b[2J猫", -0.25)])]


def test_csv_keeps_names_as_text():
    assert list(csv.reader(io.StringIO(FORMATS["csv"](LABELLED)))) == [
        ["path", "rank", "label", "score"],
        ['a,"b"\n.png', "1", "'=1+1", "0.5000"],
        ['a,"b"\n.png', "2", "\x1b[2J猫", "-0.2500"],
    ]


def test_json_keeps_names_exactly():
    (entry,) = json.loads(FORMATS["json"](LABELLED))
    assert (entry["path"], entry["label"]) == ('a,"b"\n.png', "=1+1")
    assert entry["top"][1] == {"label": "\x1b[2J猫", "score": -0.25}


def test_the_table_lines_up_and_spells_out_control_characters():
    assert FORMATS["table"](LABELLED).splitlines() == [
        r"path         rank  label        score",
        r'a,"b"\n.png     1  =1+1        0.5000',
        r'a,"b"\n.png     2  \x1b[2J猫  -0.2500',
    ]
