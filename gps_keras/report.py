"""Makes tables and figures from the finished runs in or under some folders.

Usage: python -m gps_keras.report [flags] DIR...
"""

import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from gps_keras.cli.flags import Flag
from gps_keras.cli.running import run_command
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import printable, table

_FLAGS = {
    "output_dir": Flag(
        "Where report.html, .md, .csv, .tex and figures/ go. Default: report.", "report"
    ),
    "publish_dir": Flag(
        "Also copy each run's results.json under this folder, without local paths."
    ),
    "baseline": Flag(
        "The row that the others are compared with, seed by seed. Default: gps, else the best."
    ),
    "title": Flag("The heading of the pages. Default: Results.", "Results"),
    "pictures": Flag("Show runs' training images and t-SNE. --nopictures leaves them out.", True),
}


def main(argv: Sequence[str]) -> int:
    return run_command(argv, __doc__, _FLAGS, _report)


def _report(values: FlagValues, paths: list[str]) -> None:
    if not paths:
        raise InputError("Give at least one run folder, or a folder that holds some.")
    for name in ("output_dir", "publish_dir", "title"):
        if values[name].value == "":
            raise InputError(f"--{name} is empty. Give it a value, or leave it out.")
    from gps_keras.experiments.reports.reporting import report_runs

    output = expanded(values.output_dir)
    tables, problems = report_runs(
        [expanded(path) for path in paths],
        output,
        title=values.title,
        with_pictures=values.pictures,
        publish_to=values.publish_dir and expanded(values.publish_dir),
        baseline=values.baseline,
    )
    for title, own in tables.items():
        print(printable(title))
        for each in own:
            print(f"{table([each.header, *each.rows], each.align)}\n")
    for place, reason in problems:
        print(printable(f"Left out {place}: {reason}"), file=sys.stderr)
    print(printable(f"Wrote report.html, .md, .csv and .tex in {output}."))


if __name__ == "__main__":
    sys.exit(main(sys.argv))
