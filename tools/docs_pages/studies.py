"""The tables that set a few of the published runs side by side."""

import json
import statistics
from collections.abc import Mapping
from pathlib import Path

from gps_keras.experiments.reports import tables, units
from gps_keras.experiments.reports.groups import Comparison, Group
from gps_keras.experiments.reports.page import Table
from gps_keras.utils.text import digest


def storage(comparison: Comparison, bilinear_file: Path) -> Table:
    """gps with each other codec and replay, and with its class means enlarged bilinearly."""
    scored = json.loads(bilinear_file.read_text("utf-8"))["runs"]
    again = {(x["experiment"], x["seed"]): x for x in scored}
    base = comparison.baseline()
    accuracies: dict[str, dict[int, float]] = {}
    for group in [base, *filter(varies_storage, comparison.groups)]:
        flags = [f"--{n}={x}" for n, x in group.options.items() if base.options.get(n) != x]
        accuracies[" ".join(flags)] = {run.seed: run.accuracy for run in group.runs}
        if "replay" not in group.options:
            own = [again[digest(run.experiment), run.seed] for run in group.runs]
            if any(
                abs(x["repeat"] - run.accuracy) > 1e-9
                for x, run in zip(own, group.runs, strict=True)
            ):
                raise ValueError(f"{bilinear_file} has not scored the published runs.")
            name = " ".join([*flags, "--enlarge=bilinear"])
            accuracies[name] = {x["seed"]: x["bilinear"] for x in own}
    papers = accuracies.pop("")
    rows = [("None", units.percent(statistics.fmean(papers.values())), *[units.ABSENT] * 3)]
    for name, own_seeds in sorted(accuracies.items()):
        paired = tables.paired_cells([x - papers[seed] for seed, x in own_seeds.items()])
        rows.append((name, units.percent(statistics.fmean(own_seeds.values())), *paired))
    header = ("Flags", "Accuracy (%)", "Paired difference", "95% interval", "Seeds ahead")
    return Table(header, rows, "<>>>>")


def varies_storage(group: Group) -> bool:
    return "codec" in group.options or "replay" in group.options


def streams(comparisons: Mapping[str, Comparison]) -> Table:
    """A column for each stream, with each seed's accuracy at the end and its anytime accuracy."""
    columns = [{x.family: x for x in each.groups} for each in comparisons.values()]

    def cells(group: Group) -> list[str]:
        return [
            ", ".join(units.percent(getattr(run, measure)) for run in group.runs)
            for measure in ("accuracy", "anytime_accuracy")
        ]

    rows = [(name, *(x for own in columns for x in cells(own[name]))) for name in columns[0]]
    header = ("Method", *(x for title in comparisons for x in (f"{title}: end", "Anytime")))
    return Table(header, rows, "<".ljust(len(header), ">"))
