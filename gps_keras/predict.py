"""Labels image files, or folders of them, with a model or a finished run.

Usage: python -m gps_keras.predict --model=DIR [flags] PATH...
"""

import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.cli.models import ANY_MODEL, model_flags, model_to_ask
from gps_keras.cli.printing import PREDICTION_FLAGS, prediction_entry, predictions_as
from gps_keras.cli.running import run_command
from gps_keras.utils.errors import InputError, require_count

_FLAGS = {
    "model": ANY_MODEL,
    **model_flags(),
    **PREDICTION_FLAGS,
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _predict)


def _predict(values: FlagValues, paths: list[str]) -> None:
    if not values.model or not paths:
        raise InputError("Give --model=DIR and at least one image file or folder.")
    require_count("--top_k", values.top_k)
    found = model_to_ask(values).predict_each(paths, values.skip_unreadable, values.confidence)
    entries = [prediction_entry(each, values.top_k, values.confidence) for each in found]
    sys.stdout.write(predictions_as(values.format, entries, values.confidence))


if __name__ == "__main__":
    sys.exit(main(sys.argv))
