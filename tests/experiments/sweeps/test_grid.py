import dataclasses
import itertools
import json
from collections import Counter
from pathlib import Path

import pytest

from gps_keras import main, sweep
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.sweeps import schedule
from gps_keras.methods.table import METHODS
from tests.helpers import write_classes

FLAGS = Path(__file__).parents[3] / "flags"


@pytest.fixture
def runs_of(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    planned = []
    monkeypatch.setattr(schedule, "sweep", lambda runs, *_: planned.append(runs))

    def plan(*flags):
        assert sweep.main(["sweep", *flags]) == 0
        return planned.pop()

    return plan


@pytest.fixture
def names_of(runs_of):
    return lambda *flags: [run.name for run in runs_of(*flags)]


def cells(runs):
    return Counter((r.config.dataset, r.config.method, r.config.buffer) for r in runs)


def test_runs_that_a_method_cannot_tell_apart_collapse(names_of):
    assert names_of("--methods=finetune,er,gps,gps", "--buffers=5,9", "--factors=2,4") == [
        "demo-finetune-seed0",
        "demo-er-k5-seed0",
        "demo-er-k9-seed0",
        "demo-gps-k5-f2-seed0",
        "demo-gps-k5-f4-seed0",
        "demo-gps-k9-f2-seed0",
        "demo-gps-k9-f4-seed0",
    ]


@pytest.mark.parametrize(
    ("flags", "seeds"),
    [
        (["--seeds=0-2"], [0, 1, 2]),
        (["--seeds=7, 1..2,7,"], [7, 1, 2]),
        (["--seeds=0-9", "--seed=4"], [4]),
        (["--seed", "3,5"], [3, 5]),
    ],
)
def test_ways_to_write_an_axis(flags, seeds, runs_of):
    assert [run.config.seed for run in runs_of(*flags)] == seeds


def test_buffers_for_each_class(runs_of, tmp_path):
    write_classes(tmp_path / "a, b", {"x": 0, "y": 1, "z": 2}, train=2, test=1)

    def buffers(*flags):
        return [run.config.buffer for run in runs_of("--buffers=2/class,7", *flags)]

    assert buffers("--datasets=CIFAR-100,tiny_imagenet") == [200, 7, 400, 7]
    assert buffers("--datasets=cifar100", "--max_classes=20") == [40, 7]
    assert buffers("--dataset=a, b") == [6, 7]


def test_every_other_flag_reaches_main_unchanged(runs_of, monkeypatch, tmp_path):
    configs = []
    monkeypatch.setattr(main, "run", lambda config, *_: configs.append(config))
    (run,) = runs_of(
        "--method=mir",
        "--noshuffle_classes",
        "--holdout=0.1",
        "--data_dir=$x; y",
        "--candidates=70",
    )
    assert main.main(["main", *run.flags]) == 0
    assert configs == [
        RunConfig(
            method="mir",
            shuffle_classes=False,
            holdout=0.1,
            data_dir=str(tmp_path / "$x; y"),
            candidates=70,
            output_dir=str(tmp_path / "runs" / run.name),
        )
    ]


def test_help_has_every_flag_of_main(capsys):
    assert sweep.main(["sweep", "--help"]) == 0
    listed = capsys.readouterr().out.split()
    assert {f"--{field.name}" for field in dataclasses.fields(RunConfig)} <= set(listed)


def test_names_follow_what_decides_the_result(names_of):
    plain = names_of("--dataset=cifar100")
    assert plain == ["cifar100-gps-k100-f2-seed0"]
    assert names_of(f"--flagfile={FLAGS / 'cifar100_gps.txt'}", "--xla=on", "--epochs=3") == plain
    assert names_of("--dataset=cifar100", "--tasks=5") == ["cifar100-gps-k100-f2-seed0-a313a2"]
    others = ["--learning_rate=0.5", "--learning_rate=0.6", "--noshuffle_classes", "--class_list=a"]
    assert len({names_of("--dataset=cifar100", flag)[0] for flag in others} - set(plain)) == 4


def test_data_sets_of_one_name_get_folders_of_their_own(names_of):
    names = names_of("--datasets=a/photos,b/Photos.zip,./a/photos/,tfds:x/y:1.0")
    assert len({name.lower() for name in names}) == len(names) == 3
    assert names[2] == "tfds_x_y_1_0-gps-f2-seed0"


def test_a_continued_run_keeps_the_earlier_method_and_memory(runs_of, tmp_path):
    earlier = {"method": "gps_plus", "buffer": 30, "factor": 4}
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 1, "config": earlier}))
    (run,) = runs_of("--dataset=cifar100", "--continue_from=.")
    assert {name: getattr(run.config, name) for name in earlier} == earlier


@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [
        ("table2_factors", 4, 3),
        ("table3_baselines", 6, 3),
        ("table4_memories", 4, 3),
        ("figure_resolution", 2, 4),
    ],
)
def test_the_papers_cells_have_ten_seeds_each(name, rows, columns, runs_of):
    assert len(runs_of(f"--flagfile={FLAGS / name}.txt")) == rows * columns * 10


def test_the_main_table(runs_of):
    counts = cells(runs_of(f"--flagfile={FLAGS / 'table1_main.txt'}"))
    assert (len(counts), set(counts.values())) == (4 * 3 + 9 * 9, {10})
    assert {(data, k) for data, method, k in counts if method == "gps"} == {
        *((data, k) for data in ("cifar100", "mini_imagenet") for k in (100, 200, 500)),
        *(("tiny_imagenet", k) for k in (200, 400, 1000)),
    }


def test_the_comparison_has_every_method(runs_of):
    runs = runs_of(f"--flagfile={FLAGS / 'cifar20_methods.txt'}")
    assert sorted(run.config.method for run in runs) == sorted(set(METHODS) - {"slda", "slda_plus"})
    settings = ["--tasks=5", "--buffer=20", "--replay_batch_size=20", "--epochs=10"]
    assert {run.name for run in runs} == {run.name for run in runs_of("--methods=all", *settings)}


def test_a_sweep_continues_a_model_folder_as_main_does(runs_of):
    model = FLAGS.parent / "tests/released/format3/replay_model"
    stored = json.loads((model / "model.json").read_text())["settings"]
    (run,) = runs_of("--dataset=cifar100", f"--continue_from={model}")
    assert (run.config.method, run.config.buffer) == (stored["method"], stored["buffer"])


def test_a_grid_has_axes_over_flags_and_hyperparameters(runs_of, names_of):
    axes = [
        "--grid=learning_rate=0.1,0.03",
        "--grid=temperature=0.07,0.2",
        "--grid=flip=true,false",
    ]
    runs = runs_of(*axes, "--grid=seed=3,1", "--method_args=projection_size=8")
    assert [run.config.seed for run in runs] == [3] * 8 + [1] * 8
    assert len({run.folder for run in runs}) == 16
    points = {(x.learning_rate, x.flip, *x.method_args.values()) for x in (r.config for r in runs)}
    assert points == set(itertools.product([0.1, 0.03], [True, False], [8], [0.07, 0.2]))
    assert "--method_args=projection_size=8,temperature=0.2" in runs[-1].flags
    # A point shares its folder with the sweep that has that value as a flag, or as its default.
    both = [*names_of(), *names_of("--learning_rate=0.03")]
    assert names_of("--grid=learning_rate=0.1,0.03") == both
    assert names_of("--grid=codec=gps,mean") == [*names_of(), *names_of("--codec=mean")]
    assert len(set(names_of("--grid=xla=on,off"))) == 2


def test_points_that_a_method_or_a_stream_cannot_tell_apart_collapse(runs_of):
    runs = runs_of("--methods=er,gps", "--grid=replay=mosaics,enlarged", "--grid=blur=0.1,0.3")
    assert [(run.config.method, run.config.replay) for run in runs] == [
        ("er", None),
        ("gps", "mosaics"),
        ("gps", "enlarged"),
    ]
    runs = runs_of("--grid=stream=disjoint,blurry", "--grid=blur=0.1,0.3")
    assert [run.config.blur for run in runs] == [None, 0.1, 0.3]
    runs = runs_of("--methods=er", "--factors=2,4", "--codec=mean")
    assert [run.config.factor for run in runs] == [2, 4]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--grid=learning_rate"], "is no axis"),
        (["--grid=output_dir=a,b"], "is no axis"),
        (["--grid=learning_rate=0.1,fast"], "the value 'fast', which is no float"),
        (["--grid=learning_rate=0.1,0"], "--learning_rate must be above 0"),
        (["--grid=codec=gps,jpeg"], "--codec must be gps, mean, middle or dct"),
        (["--grid=codex=gps,mean"], "no number, and it is no flag"),
        (["--grid=temperatur=0.1,0.2"], "no hyperparameter 'temperatur'"),
        (["--grid=temperature=0.1,-1"], "temperature must be at least"),
        (["--grid=blur=0.1", "--grid=blur=0.2"], "has blur twice"),
        (["--grid=seed=1,2", "--seeds=0-3"], "has seed twice"),
    ],
)
def test_a_bad_axis_is_refused_before_any_run(flags, cause, runs_of, capsys):
    assert sweep.main(["sweep", *flags]) == 2
    assert cause in capsys.readouterr().err
