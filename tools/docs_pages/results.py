"""Fills the marked blocks of docs/results.md from the published runs."""

import dataclasses
import re
from pathlib import Path

from gps_keras.reports import groups, paper, tables
from gps_keras.reports.page import Table
from gps_keras.reports.plots import charts
from gps_keras.reports.reporting import find_runs
from gps_keras.reports.writers import markdown_table

_BLOCK = re.compile(r"(<!-- (\w+) ?(\w*) -->\n).*?(<!-- end -->)", re.DOTALL)
_LEFT_TO_THE_REPORT = ("95% CI", "Paper's GPS", "Extra state")
_IN_THE_FIGURE = ("gps", "scr", "er", "gps_plus", "slda_plus")


def results_page(docs: Path) -> tuple[str, dict[str, bytes]]:
    """The page's text, and its figures by their paths."""
    runs, problems = find_runs([docs / "results"])
    comparisons = {each.example.data_name: each for each in groups.compare(runs)}
    unshown, figures = set(comparisons), {}

    def filled(block: re.Match[str]) -> str:
        start, kind, name, end = block.groups()
        if kind == "table":
            unshown.remove(name)
            seeds = _folded(tables.seeds_table(comparisons[name]))
            text = (
                f"{markdown_table(_narrowed(tables.results_table(comparisons[name])))}\n\n{seeds}"
            )
        elif kind == "figure":
            shown = [g for g in comparisons[name].groups if g.first.method in _IN_THE_FIGURE]
            figures[f"results/{name}.svg"] = charts.bytes_and_time(shown)
            text = f"![Accuracy against bytes and against training time](results/{name}.svg)"
        else:
            missing = paper.not_run(runs)
            heading = f"{len(missing)} of the paper's {len(paper.PUBLISHED)} experiments"
            text = _folded(dataclasses.replace(tables.not_run_table(missing), folded_as=heading))
        return f"{start}\n{text}\n\n{end}"

    text = _BLOCK.sub(filled, (docs / "results.md").read_text(encoding="utf-8"))
    groups_shown = sum(len(each.groups) for each in comparisons.values())
    if problems or unshown or groups_shown != len({run.experiment for run in runs}):
        raise ValueError(f"Some published runs would not be on the page: {problems or unshown}")
    return text, figures


def _narrowed(table: Table) -> Table:
    kept = [n for n, name in enumerate(table.header) if name not in _LEFT_TO_THE_REPORT]
    header, align, *rows = (
        [row[n] for n in kept] for row in (table.header, table.align, *table.rows)
    )
    return Table(header, rows, "".join(align))


def _folded(table: Table) -> str:
    return f"<details><summary>{table.folded_as}</summary>\n\n{markdown_table(table)}\n\n</details>"
