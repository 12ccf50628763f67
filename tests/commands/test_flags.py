import os
import subprocess
import sys
from pathlib import Path

import pytest

from gps_keras import main, predict, sweep
from gps_keras.experiments.runs.config import RunConfig

FLAGS = Path(__file__).parents[2] / "flags"
FLAG_FILES = [
    FLAGS / f"{dataset}_{method}.txt"
    for dataset in ("cifar100", "mini_imagenet", "tiny_imagenet")
    for method in ("gps", "scr")
]


@pytest.fixture
def parsed(monkeypatch):
    configs = []
    monkeypatch.setattr(main, "run", lambda config, *_: configs.append(config))
    return lambda *flags: main.main(["main", *flags]) or configs.pop()


@pytest.mark.parametrize(
    ("command", "status"),
    [
        (["-m", "gps_keras.main", "--help"], 0),
        (["-mgps_keras.predict", "--help"], 0),
        (["-m", "gps_keras.main", "--dataset=nowhere"], 2),
        (["-m", "gps_keras.sweep", f"--flagfile={FLAGS / 'table1_main.txt'}", "--dry_run"], 0),
        ([Path(sys.executable).with_name("gps-keras"), "main", "--buffer=0"], 2),
    ],
)
def test_help_and_errors_do_not_wait_for_tensorflow(command, status):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *command], capture_output=True, text=True
    )
    assert result.returncode == status
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "absl.flags" in imported
    assert not imported & {"tensorflow", "keras"}


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        (main, ["--bufer=3"], "Did you mean --buffer?"),
        (main, ["--buffer=many"], "--buffer=many"),
        (main, ["--method=best"], "gps_plus"),
        (main, ["--xla=yes"], "auto, on or off"),
        (main, ["--flagfile=missing.txt"], "missing.txt"),
        (main, ["--continue_from=runs/a"], "needs --dataset"),
        (main, ["cifar100"], "Unexpected argument"),
        (predict, ["cat.png"], "--model"),
        (predict, ["--model=nowhere", "cat.png"], "nowhere does not exist"),
        (predict, ["--model=.", "--top_k=0", "cat.png"], "--top_k"),
        (sweep, ["--seeds=9-0"], "rising ranges"),
        (sweep, ["--seeds=0-99999999999"], "takes up to"),
        (sweep, ["--seeds=0-999", "--factors=1-999"], "takes up to"),
        (sweep, ["--buffers=1/task"], "1/class"),
        (sweep, ["--buffers=0"], "1 or more"),
        (sweep, ["--factors=0"], "--factor"),
        (sweep, ["--methods=gps,best"], "--method=best"),
        (sweep, ["--methods="], "--methods is empty"),
        (sweep, ["--datasets=demo,nowhere"], "nowhere does not exist"),
        (sweep, ["--learning_rate=0"], "--learning_rate"),
        (sweep, ["--workers=0"], "--workers"),
        (sweep, ["--retries=-1"], "--retries"),
        (sweep, ["--gpus_per_run=2"], "one GPU at most"),
        (sweep, ["--seeds=0", "1"], "Unexpected argument"),
    ],
)
def test_bad_flags_get_one_line_and_status_2(command, arguments, cause, capsys):
    assert command.main(["program", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("file", FLAG_FILES, ids=lambda file: file.name)
def test_flag_files_hold_what_their_names_say(file, parsed):
    config = parsed(f"--flagfile={file}", "--seed=3")
    assert (f"{config.dataset}_{config.method}", config.seed) == (file.stem, 3)
    assert parsed(*config.as_flag_file().splitlines()) == config


def test_a_flag_file_that_main_writes_gives_back_any_value(parsed, tmp_path):
    for value in ("my photos #2", "a --b", "it's", '"x"', "C:\\new", "é=1"):
        config = RunConfig(value, method_args="b=1,a=true")
        (tmp_path / "flags.txt").write_text(config.as_flag_file(), "utf-8")
        assert parsed(f"--flagfile={tmp_path / 'flags.txt'}") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "# mine\r\n--buffer=7\r\n--output_dir=my runs \n\n",
        '--output_dir="my runs" --buffer=7  # a note, isn\'t it',
        "--buffer 7 \\\n--output_dir = 'my runs'",
    ],
)
def test_flag_files_as_people_write_them(text, encoding, parsed, tmp_path):
    (tmp_path / "flags.txt").write_bytes(text.encode(encoding))
    config = parsed("--flagfile", str(tmp_path / "flags.txt"))
    assert (config.buffer, config.output_dir) == (7, "my runs")


@pytest.mark.parametrize("line", ["--output_dir=my runs # note", '--dataset="open', "--dataset=é"])
def test_a_line_that_is_unclear_is_named(line, parsed, tmp_path, capsys):
    (tmp_path / "flags.txt").write_bytes(f"--seed=1\n{line}".encode("cp1252"))
    assert parsed(f"--flagfile={tmp_path / 'flags.txt'}") == 2
    assert "line 2" in capsys.readouterr().err


def test_an_empty_flag_file_is_warned_of(parsed, tmp_path, capsys):
    (tmp_path / "flags.txt").touch()
    assert parsed(f"--flagfile={tmp_path / 'flags.txt'}") == parsed()
    assert "flags.txt is empty" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("method", "threads"), [("cold", "None"), ("warm", "1")])
def test_a_plug_ins_method_decides_the_threads_and_tensorflow_starts_quietly(
    method, threads, tmp_path
):
    (tmp_path / "mine.py").write_text(
        "import keras\n"
        "from gps_keras import Method, register_method\n"
        "register_method('cold', Method(print, None, frozen=True))\n"
        "register_method('warm', Method(print, 10))\n"
    )
    script = (
        "import os\n"
        "from gps_keras import main\n"
        "from gps_keras.cli import startup\n"
        "startup.available_cores = lambda: 2\n"
        "main.run = lambda *_: print(os.getenv('TF_NUM_INTRAOP_THREADS'))\n"
        f"main.main(['', '--plugin={tmp_path}/mine.py', '--method={method}'])"
    )
    plain = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    done = subprocess.run([sys.executable, "-c", script], env=plain, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == (threads, "")
