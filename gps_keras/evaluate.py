"""Scores a finished run on labelled images.

Usage: python -m gps_keras.evaluate --model=RUN_DIR [flags] PATH

PATH is anything that main's --dataset takes. Its test split is used if it has one, and otherwise
every image. Images that the model was trained on are left out.
"""

import dataclasses
import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.commands.printing import FORMATS, figures_as
from gps_keras.commands.running import define_run_flags, run_command
from gps_keras.commands.startup import start_tensorflow
from gps_keras.runs.config import RunConfig
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import printable

_AS_IN_MAIN = {
    "plugin",
    "data_dir",
    "class_list",
    "class_folders",
    "label_column",
    "skip_unreadable",
}


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", None, "A run folder, or a .keras file.", flag_values=values)
    flags.DEFINE_enum("format", "table", FORMATS, "table, csv or json.", flag_values=values)
    page_help = "Also write this HTML page, with the confusion matrix and the worst mistakes."
    flags.DEFINE_string("report", None, page_help, flag_values=values)
    define_run_flags(values, {field.name for field in dataclasses.fields(RunConfig)} - _AS_IN_MAIN)

    def body(paths: list[str]) -> None:
        if not values.model or len(paths) != 1:
            raise InputError("Give --model=RUN_DIR and one folder, archive or table of labels.")
        page = values.report and expanded(values.report)
        if page and (page.suffix != ".html" or not page.absolute().parent.is_dir()):
            raise InputError(f"--report={page} must be an .html file in a folder that exists.")
        from gps_keras.runs.datasets import load_test_data
        from gps_keras.runs.folder import find_model
        from gps_keras.runs.methods import load_plugin

        model_file = find_model(expanded(values.model))
        start_tensorflow()
        from gps_keras.evaluation.scoring import image_side, score_test_split
        from gps_keras.runs.loading import load_learner

        if values.plugin:
            load_plugin(values.plugin)
        learner = load_learner(model_file)
        settings = {name: getattr(values, name) for name in _AS_IN_MAIN}
        encoder = "pretrained" if learner.enlarges_bicubically else None
        config = RunConfig(paths[0], image_size=image_side(learner), encoder=encoder, **settings)
        data, rows, notes = load_test_data(config, model_file.parent)
        for note in filter(None, (data.splits, *data.notes, *notes)):
            print(printable(f"Note: {note}"), file=sys.stderr)
        [card] = score_test_split([learner], data, rows)
        sys.stdout.write(figures_as(values.format, card.figures()))
        if page:
            from gps_keras.reports.pages.mistakes import write_evaluation_page

            write_evaluation_page(page, card, f"{model_file.absolute().parent.name} on {data.name}")

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
