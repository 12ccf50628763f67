"""Scores a model or a finished run on labelled images.

Usage: python -m gps_keras.evaluate --model=DIR [flags] PATH

PATH is anything that main's --dataset takes. Its test split is used if it has one, and otherwise
every image. Images that the model was trained on are left out, and so are their near-copies.
"""

import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.cli.flags import Flag, flag_values
from gps_keras.cli.models import ANY_MODEL, model_flags, model_to_ask, page_path
from gps_keras.cli.printing import FORMATS, figures_as
from gps_keras.cli.running import run_command
from gps_keras.data.reading import Reading
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute

_FLAGS = {
    "model": ANY_MODEL,
    "format": Flag("table, csv or json.", "table", choices=FORMATS),
    "report": Flag("Also write this HTML page, with the confusion matrix and the worst mistakes."),
    "near_copies": Flag("Score near-copies of learnt images too, as from a fixed camera.", False),
    **model_flags(*Reading.names()),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _evaluate)


def _evaluate(values: FlagValues, paths: list[str]) -> None:
    if not values.model or len(paths) != 1:
        raise InputError("Give --model=DIR and one folder, archive or table of labels.")
    page, reading = page_path(values.report), Reading(**flag_values(values, Reading.names()))
    with model_to_ask(values).scoring(paths[0], None, reading, values.near_copies) as card:
        sys.stdout.write(figures_as(values.format, card.figures()))
        if page:
            from gps_keras.experiments.reports.pages.mistakes import write_evaluation_page

            place = absolute(values.model)
            folder = place.parent if place.is_file() else place
            write_evaluation_page(page, card, f"{folder.name} on {absolute(paths[0]).name}")


if __name__ == "__main__":
    sys.exit(main(sys.argv))
