"""Labels image files, or folders of them, with a model or a finished run.

Usage: python -m gps_keras.predict --model=DIR [flags] PATH...
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from gps_keras.commands import models
from gps_keras.commands.printing import FORMATS, predictions_as
from gps_keras.commands.running import run_command
from gps_keras.commands.startup import start_tensorflow
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.system import expanded
from gps_keras.utils.text import printable


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "model", None, "A model folder, a run folder or a .keras file.", flag_values=values
    )
    models.define_flags(values)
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
        from gps_keras.data import find_images
        from gps_keras.evaluation.labelling import exported_labeller, label_files
        from gps_keras.models.folder import holds_model
        from gps_keras.runs.folder import SAVED_MODEL, exported_config, find_model
        from gps_keras.runs.loading import open_model

        place, tell = expanded(values.model), models.Notes()
        if not holds_model(place):
            find_model(place)
        files = find_images([Path(path) for path in paths])
        if config := exported_config(place, len(files)):
            start_tensorflow(with_keras=False)
            labeller = exported_labeller(place / SAVED_MODEL, config)
        else:
            models.load_plugin(values)
            model = open_model(place, tell, with_record=False)
            labeller = model.labeller()
            tell(model.classifier.calibration.doubt if values.confidence else "")
        labelled, problems = label_files(labeller, files, values.top_k, values.confidence)
        if problems and not (values.skip_unreadable and labelled):
            remedy = ["Pass --skip_unreadable to label the others."] if labelled else []
            raise InputError("\n".join(problems + remedy))
        for problem in problems:
            print(printable(problem), file=sys.stderr)
        sys.stdout.write(predictions_as(values.format, labelled))

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
