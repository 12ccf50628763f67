import csv
import io
import json

from gps_keras.cli.printing import predictions_as
from gps_keras.cli.running import run_command

TOP = [{"label": "=1+1", "score": 0.5}, {"label": "\x1b[2J猫", "score": -0.25}]
LABELLED = [{"path": 'a,"b"\n.png', "label": "=1+1", "top": TOP}]


def test_csv_keeps_names_as_text():
    assert list(csv.reader(io.StringIO(predictions_as("csv", LABELLED, False)))) == [
        ["path", "rank", "label", "score"],
        ['a,"b"\n.png', "1", "'=1+1", "0.5000"],
        ['a,"b"\n.png', "2", "\x1b[2J猫", "-0.2500"],
    ]


def test_json_keeps_names_exactly():
    (entry,) = json.loads(predictions_as("json", LABELLED, False))
    assert (entry["path"], entry["label"]) == ('a,"b"\n.png', "=1+1")
    assert entry["top"][1] == {"label": "\x1b[2J猫", "score": -0.25}


def test_the_table_lines_up_and_spells_out_control_characters():
    assert predictions_as("table", LABELLED, False).splitlines() == [
        r"path         rank  label        score",
        r'a,"b"\n.png     1  =1+1        0.5000',
        r'a,"b"\n.png     2  \x1b[2J猫  -0.2500',
    ]


def test_redirected_output_keeps_names_that_the_code_page_lacks(monkeypatch):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run_command(["predict"], "", {}, lambda *_: print("кот", end="")) == 0
    assert stream.buffer.getvalue().decode() == "кот"
