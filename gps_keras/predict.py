"""Labels image files, or folders of them, with a model or a finished run.

Usage: python -m gps_keras.predict --model=DIR [flags] PATH...
"""

import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.cli.models import define_model_flags, model_to_ask
from gps_keras.cli.printing import FORMATS, prediction_entry, predictions_as
from gps_keras.cli.running import run_command
from gps_keras.utils.errors import InputError, require_count


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "model", None, "A model folder, a run folder or a .keras file.", flag_values=values
    )
    define_model_flags(values)
    flags.DEFINE_integer("top_k", 1, "Labels for each image. Default: 1.", flag_values=values)
    flags.DEFINE_enum("format", "table", list(FORMATS), "table, csv or json.", flag_values=values)
    flags.DEFINE_boolean(
        "skip_unreadable", False, "Name unreadable files and label the rest.", flag_values=values
    )
    flags.DEFINE_boolean(
        "confidence",
        False,
        "Add each label's probability, and whether the image is of a known class.",
        flag_values=values,
    )

    def body(paths: list[str]) -> None:
        if not values.model or not paths:
            raise InputError("Give --model=DIR and at least one image file or folder.")
        require_count("--top_k", values.top_k)
        found = model_to_ask(values).predict_each(paths, values.skip_unreadable, values.confidence)
        entries = [prediction_entry(each, values.top_k, values.confidence) for each in found]
        sys.stdout.write(predictions_as(values.format, entries))

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
