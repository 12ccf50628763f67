"""TensorFlow is imported only where it is needed, and Keras finds our classes even so."""

import ast
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import keras
import pytest

import gps_keras
from gps_keras._registration import STORED_CLASSES

RELEASED = Path(__file__).parent / "released/format3"
LOAD = f"""
import keras
learner = keras.saving.load_model({str(RELEASED / "run/model.keras")!r})
assert type(learner) is gps_keras.GPSPlus and type(learner.memory.codec) is gps_keras.DCTCodec
"""


def python(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_frozen_model_is_made_asked_and_taught_without_tensorflow():
    script = f"""
import pickle, sys, numpy as np
from gps_keras import ImageClassifier
repr(ImageClassifier(encoder="patches"))
model = pickle.loads(pickle.dumps(ImageClassifier.load({str(RELEASED / "frozen_model")!r})))
model.learn(np.full((8, 8, 3), 9), "dark")
print(*(x.label for x in model.predict(np.load({str(RELEASED / "expected.npz")!r})["images"][:4])))
print(*{{"tensorflow", "keras"}} & set(sys.modules))
"""
    assert python(script) == list("abcd")


@pytest.mark.parametrize(
    "imports",
    [
        "import gps_keras",
        "import gps_keras.core.learner",
        pytest.param("import keras, gps_keras", marks=pytest.mark.slow),
        pytest.param("import gps_keras, tensorflow", marks=pytest.mark.slow),
        pytest.param("import tensorflow, gps_keras", marks=pytest.mark.slow),
        pytest.param("import gps_keras; gps_keras.GPSLayer", marks=pytest.mark.slow),
        pytest.param("import gps_keras; gps_keras.baselines", marks=pytest.mark.slow),
    ],
)
def test_importing_the_package_is_enough_for_keras_in_any_order(imports):
    assert python(f"{imports}\n{LOAD}\nprint(*learner.class_names)")


def test_keras_is_told_of_every_class_that_the_package_registers():
    for module in pkgutil.walk_packages(gps_keras.__path__, "gps_keras."):
        importlib.import_module(module.name)
    registered = keras.saving.get_custom_objects()
    assert {name: x for name, x in registered.items() if name.startswith("gps_keras>")} == {
        f"gps_keras>{name}": pkgutil.resolve_name(f"gps_keras.{module}:{name}")
        for module, names in STORED_CLASSES.items()
        for name in names
    }


def test_type_checkers_see_every_public_name():
    tree = ast.parse(Path(gps_keras.__file__).read_text("utf-8"))
    seen = {
        x.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for x in node.names
    }
    assert set(gps_keras.__all__) <= seen & set(dir(gps_keras))
    assert all(getattr(gps_keras, name) for name in gps_keras.__all__)


def test_a_library_that_fails_on_import_is_not_taken_for_a_missing_name(monkeypatch):
    def broken(name):
        raise AttributeError("no attribute '_tf_api_names'")

    monkeypatch.setattr(importlib, "import_module", broken)
    with pytest.raises(ImportError, match=r"SCR needs.*_tf_api_names"):
        from gps_keras import SCR  # noqa: F401
    assert not hasattr(gps_keras, "nothing")
