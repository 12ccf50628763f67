"""Scores a model or a finished run on labelled images.

Usage: python -m gps_keras.evaluate --model=DIR [flags] PATH

PATH is anything that main's --dataset takes. Its test split is used if it has one, and otherwise
every image. Images that the model was trained on are left out.
"""

import dataclasses
import sys
from collections.abc import Sequence

from absl import flags

from gps_keras.commands import models
from gps_keras.commands.printing import FORMATS, figures_as
from gps_keras.commands.running import run_command
from gps_keras.runs.config import READING
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute, expanded


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "model", None, "A model folder, a run folder or a .keras file.", flag_values=values
    )
    flags.DEFINE_enum("format", "table", FORMATS, "table, csv or json.", flag_values=values)
    page_help = "Also write this HTML page, with the confusion matrix and the worst mistakes."
    flags.DEFINE_string("report", None, page_help, flag_values=values)
    models.define_flags(values, *READING)

    def body(paths: list[str]) -> None:
        if not values.model or len(paths) != 1:
            raise InputError("Give --model=DIR and one folder, archive or table of labels.")
        from gps_keras.runs.datasets import as_learnt
        from gps_keras.runs.loading import open_model
        from gps_keras.teaching.photos import labelled
        from gps_keras.teaching.testing import evaluate

        place, page, tell = expanded(values.model), models.page_path(values.report), models.Notes()
        config = dataclasses.replace(models.config_of(values, *READING), dataset=paths[0])
        run = place.absolute().parent if place.is_file() else place.absolute()
        models.load_plugin(values)
        model = open_model(place, tell, with_record=False)
        config, record = as_learnt(config, run, tell)
        with labelled(paths, None, config, tell, test_only=True) as source:
            tell(source.splits)
            model = dataclasses.replace(model, record=record).with_classifier(model.classifier)
            card = evaluate(model, source, tell, config.skip_unreadable)
            sys.stdout.write(figures_as(values.format, card.figures()))
            if page:
                from gps_keras.reports.pages.mistakes import write_evaluation_page

                write_evaluation_page(page, card, f"{run.name} on {absolute(paths[0]).name}")

    return run_command(argv, __doc__, values, body)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
