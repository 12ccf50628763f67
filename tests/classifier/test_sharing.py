"""One model in several threads and processes."""

import pickle
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gps_keras import ImageClassifier, InputError
from gps_keras.utils.notes import note, notes_to
from tests.classifier.pets import COLOURS, PROBES, assert_alike, pictures

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")

RELEASED = Path(__file__).parents[1] / "released/format3"
# Each worker prints its answer. The alarm ends one that hangs.
FORKING = """
import os, signal, sys, numpy as np
from gps_keras import ImageClassifier
model, image = ImageClassifier.load(sys.argv[1]), np.load(sys.argv[2])["images"][1]
for warm in (False, True):
    if warm:
        model.predict(image)
    for _ in range(3):
        if not os.fork():
            signal.alarm(120)
            try:
                os.write(1, f"{model.predict(image)[0].label} ".encode())
            except RuntimeError as error:
                os.write(1, b"spawn " * ("'spawn'" in str(error)))
            sys.exit()
    assert [os.wait()[1] for _ in range(3)] == [0] * 3
"""


def test_lessons_and_edits_from_several_threads_are_all_kept(blank):
    model, alone, start = blank(), blank(), threading.Barrier(len(COLOURS))

    def teach(model, kind):
        for first in range(0, 12, 3):
            model.learn(pictures(kind, range(first, first + 3)), kind)
        model.forget(images=pictures(kind, [0]))
        model.rename(kind, f"a {kind}")

    with ThreadPoolExecutor(len(COLOURS)) as pool:
        list(pool.map(lambda kind: (start.wait(), teach(model, kind)), COLOURS))
    for kind in COLOURS:
        teach(alone, kind)
    assert set(model.classes.values()) == {11}
    assert_alike(model, alone)


def test_a_thread_hears_only_its_own_notes():
    heard, start = {"a": [], "b": []}, threading.Barrier(2)

    def speak(name):
        with notes_to(heard[name].append):
            start.wait()
            note(name)
            start.wait()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(speak, heard))
    assert heard == {"a": ["a"], "b": ["b"]}


def test_a_warning_that_is_an_error_leaves_the_model_as_it_was(blank):
    (model := blank()).learn(pictures("cat", range(3)), "cat")
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="unreadable"):
        model.learn([*pictures("dog", [0]), b"junk"], "dog", skip_unreadable=True)
    assert model.classes == {"cat": 3}


@pytest.mark.parametrize("name", ["frozen_model", "replay_model", "frozen"])
def test_a_pickle_holds_the_whole_model(name, tmp_path):
    model = ImageClassifier.load(place := shutil.copytree(RELEASED / name, tmp_path / name))
    content, expected = pickle.dumps(model), model.predict(PROBES)
    shutil.rmtree(place)
    again = pickle.loads(content)
    assert repr(again) == repr(model)
    for found, wanted in zip(again.predict(PROBES), expected, strict=True):
        assert found.probabilities == pytest.approx(wanted.probabilities, abs=1e-4)
    again.rename("a", "z")
    assert ("z" in again.classes, "z" in model.classes) == (True, False)


def test_a_model_that_is_not_made_yet_has_a_repr_and_a_pickle():
    model = pickle.loads(pickle.dumps(ImageClassifier("gps", buffer=7)))
    assert repr(model) == "<ImageClassifier: gps on resnet18, 0 images of 0 classes>"
    assert model.settings["buffer"] == 7
    assert repr(ImageClassifier.load(RELEASED / "frozen_model")) == (
        "<ImageClassifier: slda_plus on patches at 8 px, 48 images of 4 classes>"
    )
    with pytest.raises(InputError, match=r"^factor=9 is larger") as error:
        ImageClassifier("gps", image_size=8, factor=9)
    assert error.value.arguments == ("factor", "image_size")


@pytest.mark.parametrize(
    ("name", "once_used"),
    [("frozen_model", "b"), pytest.param("replay_model", "spawn", marks=pytest.mark.slow)],
)
def test_forked_workers_answer_or_say_why_they_cannot(name, once_used):
    command = [sys.executable, "-c", FORKING, RELEASED / name, RELEASED / "expected.npz"]
    assert subprocess.check_output(command, text=True).split() == ["b"] * 3 + [once_used] * 3
