"""Names the unlabelled images that are most worth labelling, the best first, with a guess for each.

Usage: python -m gps_keras.suggest --model=DIR [flags] PATH...

It passes over what the model has learnt. If the model is missing, it makes an empty one.
"""

import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.classifier.given import samples_of
from gps_keras.cli.flags import Flag
from gps_keras.cli.models import ANY_MODEL, make_or_change, model_flags, model_to_ask, require_same
from gps_keras.cli.printing import PREDICTION_FLAGS, prediction_entry, predictions_as
from gps_keras.cli.running import run_command
from gps_keras.methods.settings import MODEL_SETTINGS
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.notes import note
from gps_keras.utils.system import expanded

_FLAGS = {
    "model": ANY_MODEL,
    "count": Flag("How many images to name. Default: 20.", 20),
    **PREDICTION_FLAGS,
    **model_flags(*MODEL_SETTINGS, "continue_from"),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _suggest)


def _suggest(values: FlagValues, paths: list[str]) -> None:
    if not values.model or not paths:
        raise InputError("Give --model=DIR and at least one image file or folder.")
    require_count("--top_k", values.top_k)
    require_count("--count", values.count)
    if not (place := expanded(values.model)).is_file() and not any(place.glob("[!.]*")):
        samples = samples_of(paths)
        make_or_change(values, "suggest", lambda model: model._become(model._built(samples)))
        note(f"Made a new model in {values.model}, which has learnt nothing yet.")
    model = require_same(values, model_to_ask(values))
    found = model.suggest(paths, values.count, skip_unreadable=values.skip_unreadable)
    entries = [prediction_entry(each, values.top_k, values.confidence) for each in found]
    sys.stdout.write(predictions_as(values.format, entries, values.confidence))


if __name__ == "__main__":
    sys.exit(main(sys.argv))
