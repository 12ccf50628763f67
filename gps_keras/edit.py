"""Renames, joins or removes a model's classes, takes images out, merges, sets costs, or undoes.

Usage: python -m gps_keras.edit --model=DIR [flags]

The changes are made in the order of the flags below, and either all of them are or none is.
"""

import re
import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.classifier.shared import SharedFolder, Ticket
from gps_keras.cli.flags import Flag, require_only_flags
from gps_keras.cli.lessons import estimate_in_words, model_summary, weakest_classes
from gps_keras.cli.models import MODEL_FOLDER, model_flags
from gps_keras.cli.running import run_command
from gps_keras.cli.startup import lay_out_threads
from gps_keras.methods.plugins import load_plugin
from gps_keras.storage.places import require_model_folder
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded

_FLAGS = {
    "model": MODEL_FOLDER,
    "merge": Flag("Take in all that this other model or run has learnt. Can be repeated.", []),
    "forget_images": Flag("Take out this image, or this folder's. Can be repeated.", []),
    "forget": Flag("Remove this class. Can be repeated.", []),
    "rename": Flag("The class to rename. Can be repeated, with a --to each.", []),
    "to": Flag("Its new name. If that class exists, the two become one.", []),
    "costs": Flag("What missing a class costs, as crack=10,dent=3. All other classes cost 1."),
    "undo": Flag("Go back to before the last change. Give no other change with it.", False),
    **model_flags(),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _edit)


def _edit(values: FlagValues, arguments: list[str]) -> None:
    require_only_flags(arguments)
    changes = values.merge + values.forget_images + values.forget + values.rename
    has_changes = bool(changes) or values.costs is not None
    if not values.model or has_changes == values.undo or len(values.rename) != len(values.to):
        raise InputError(
            "Give --model=DIR, and --rename=OLD with --to=NEW, or --forget=NAME, "
            "--forget_images=PATH, --merge=OTHER or --costs=NAME=COST. Or give --undo alone."
        )
    costs = None if values.costs is None else _parse_costs(values.costs)
    require_model_folder(place := expanded(values.model))
    load_plugin(values.plugin)
    shared = SharedFolder(place, "edit")
    if values.undo:
        print(model_summary(shared.undo(Ticket()).classes, place))
        return
    with shared.changing() as model:
        lay_out_threads(model.settings["method"])
        for other in values.merge:
            model.merge(other)
        model.forget(values.forget, values.forget_images or None)
        for old, new in zip(values.rename, values.to, strict=True):
            model.rename(old, new)
        if costs is not None:
            model.set_costs(costs)
    print(model_summary(model.classes, place))
    if costs is not None:
        estimate = model._built().estimate()
        print(*estimate_in_words(estimate), *weakest_classes(estimate), sep="\n")


def _parse_costs(text: str) -> dict[str, float]:
    """A comma ends an item only after its number, so a name may hold commas."""
    costs, item = {}, r"\s*(.+?)\s*=\s*(\d*\.?\d+(?:e[+-]?\d+)?)\s*(?:,|$)"
    if re.sub(item, "", text):
        raise InputError(f"--costs is {text!r}. Write NAME=COST,... with numbers above 0.")
    for name, cost in re.findall(item, text):
        if name in costs:
            raise InputError(f"--costs names {name!r} twice. Keep one.")
        costs[name] = float(cost)
    return costs


if __name__ == "__main__":
    sys.exit(main(sys.argv))
