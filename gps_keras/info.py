"""Shows a model's settings, its classes, its estimated accuracy and its history.

Usage: python -m gps_keras.info --model=DIR [flags]
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from absl.flags import FlagValues

from gps_keras.classifier import folder
from gps_keras.classifier.history import Line, in_words
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.cli.flags import Flag, require_only_flags
from gps_keras.cli.lessons import estimate_in_words
from gps_keras.cli.models import ANY_MODEL, model_flags
from gps_keras.cli.running import run_command
from gps_keras.methods.plugins import load_plugin
from gps_keras.storage.places import holds_model
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import counted, printable, table

_MOST_LINES = 20
_FLAGS = {
    "model": ANY_MODEL,
    "format": Flag(
        f"table, with the last {_MOST_LINES} changes, or json.", "table", choices=["table", "json"]
    ),
    **model_flags(),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _info)


def _info(values: FlagValues, arguments: list[str]) -> None:
    require_only_flags(arguments)
    if not values.model:
        raise InputError("Give --model=DIR.")
    load_plugin(values.plugin)
    model, place = ImageClassifier.load(values.model), expanded(values.model)
    history = folder.history(place) if holds_model(place) else []
    undoable = len(folder.manifest(place)["earlier"]) if history else 0
    if values.format == "json":
        names = "revision", "settings", "classes", "costs"
        content = {name: getattr(model, name) for name in names} | {"estimate": model.estimate()}
        print(json.dumps(content | {"history": history, "undoable": undoable}, indent=2))
    else:
        print(_described(model, place), _changes(history, undoable), sep="\n\n")


def _described(model: ImageClassifier, place: Path) -> str:
    settings = " ".join(f"--{name}={value}" for name, value in model.settings.items())
    lines = [printable(f"The model in {place} has the revision {model.revision}.")]
    lines += [printable(settings), ""]
    if not model.classes:
        return "\n".join([*lines, "It has learnt nothing yet."])
    estimate = model._built().estimate()
    rows = [("Class", "Images", "Cost", "Recognised", "Most often taken for")]
    for name, each in estimate.classes.items():
        recall = "" if each.recall is None else f"{each.recall:.1%}"
        cost = f"{model.costs.get(name, 1):g}"
        rows.append((name, f"{each.images:,}", cost, recall, each.taken_for or ""))
    return "\n".join([*lines, table(rows, "<>>><"), *estimate_in_words(estimate)])


def _changes(history: Sequence[Line], undoable: int) -> str:
    if not history:
        return "No change is recorded."
    rows = [
        (x["time"], x["through"], x["revision"], "Undo: " * x["undo"] + in_words(x))
        for x in history[-_MOST_LINES:]
    ]
    lines = table([("When", "Through", "Revision", "Change"), *rows], "<<<<")
    return f"{lines}\n{counted(len(history), 'change')} in all. Undo can go back {undoable}."


if __name__ == "__main__":
    sys.exit(main(sys.argv))
