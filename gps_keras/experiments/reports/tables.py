"""The tables of a report."""

import collections
from collections.abc import Iterable, Sequence

from gps_keras.experiments.reports import paper, units
from gps_keras.experiments.reports.groups import Comparison, Group, Spread
from gps_keras.experiments.reports.page import Table
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.experiments.reports.units import ABSENT


def results_table(comparison: Comparison) -> Table:
    """A row for each group. A column with nothing to say is left out."""
    rows = [{"Method": comparison.name(group), **_figures(group)} for group in comparison.groups]
    header = [name for name in rows[0] if any(row[name] != ABSENT for row in rows)]
    cells = [[row[name] for name in header] for row in rows]
    return Table(header, cells, "<".ljust(len(header), ">"))


def _figures(group: Group) -> dict[str, str]:
    accuracy = group.accuracy
    one_task = len(group.matrix) == 1
    return {
        "K": f"{group.buffer:,}" if group.buffer else ABSENT,
        "f": str(group.factor or ABSENT),
        "Accuracy (%)": units.percent(accuracy.mean),
        "SD": units.percent(accuracy.deviation),
        "95% CI": ABSENT if accuracy.margin is None else f"± {units.percent(accuracy.margin)}",
        "Anytime (%)": units.percent(group.anytime.mean),
        "Seeds": str(len(group.runs)),
        "Paper": published_text(paper.counterpart(group.first)),
        "Paper's GPS": published_text(paper.gps_reference(group.first)),
        "Forgetting (%)": ABSENT if one_task else units.percent(group.forgetting.mean),
        "Training time": units.duration(group.train_seconds),
        "Peak RAM": units.size(group.host_bytes),
        "Peak GPU": units.size(group.gpu_bytes),
        "Extra state": units.size(group.extra_state_bytes),
        "All state": units.size(group.state_bytes),
    }


def paired_table(comparison: Comparison, baseline: str | None = None) -> Table | None:
    """Each row that shares two or more seeds with the baseline, against it seed by seed."""
    labelled, base = comparison.labels(comparison.groups), comparison.baseline(baseline)
    against = next(label for label, group in labelled.items() if group is base)
    rows = []
    for label, group in labelled.items():
        measures = {"accuracy": label}
        if group.is_tested_anytime and base.is_tested_anytime:
            measures["anytime_accuracy"] = f"{label}, anytime"
        for measure, name in measures.items():
            if group is not base and len(differences := group.differences(base, measure)) > 1:
                rows.append((name, *paired_cells(differences)))
    header = (f"Against {against}", "Paired difference", "95% CI", "Seeds ahead")
    return Table(header, rows, "<>>>") if rows else None


def paired_cells(differences: Sequence[float]) -> tuple[str, str, str]:
    """Their mean in points, its interval, and how many are above zero."""
    spread = Spread.of(100 * each for each in differences)
    mean, margin = spread.mean, spread.margin or 0
    ahead = f"{sum(each > 0 for each in differences)} of {len(differences)}"
    return f"{mean:+.1f}", f"{mean - margin:+.1f} to {mean + margin:+.1f}", ahead


def published_text(published: paper.Published | None) -> str:
    if published is None:
        return ABSENT
    spread = "" if published.deviation is None else f" ± {published.deviation:.1f}"
    return f"{published.mean:.1f}{spread}"


def seeds_table(comparison: Comparison) -> Table:
    """Each run's accuracy, and its settings other than those that all rows share."""
    usual = comparison.shared_options
    rows = [
        {
            "Method": label,
            "Accuracy by seed": ", ".join(
                f"{run.seed}: {units.percent(run.accuracy)}" for run in group.runs
            ),
            "Settings": units.flags({n: v for n, v in group.options.items() if usual.get(n) != v}),
            "Device": _by_seed(group, group.devices) if len(comparison.devices) > 1 else "",
            "Commit": _by_seed(group, group.commits),
        }
        for label, group in comparison.labels(comparison.groups).items()
    ]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    cells = [[row[name] or ABSENT for name in header] for row in rows]
    return Table(header, cells, "<" * len(header), folded_as="Each seed, and its settings")


def _by_seed(group: Group, values: Sequence[str]) -> str:
    if len(values) < 2:
        return "".join(values)
    return "; ".join(f"{run.seed}: {value}" for run, value in zip(group.runs, values, strict=True))


def not_run_table(cells: Iterable[paper.Cell]) -> Table:
    """The paper's cells, with a row for all methods that lack the same budgets."""
    budgets = collections.defaultdict(list)
    for cell in cells:
        budgets[cell.dataset, paper.describe_method(cell)].append(str(cell.buffer or "no memory"))
    methods = collections.defaultdict(list)
    for (dataset, method), missing in budgets.items():
        methods[dataset, ", ".join(missing)].append(method)
    datasets = [dataset for dataset, _ in methods]
    rows = [(*key, ", ".join(names)) for key, names in methods.items()]
    rows.sort(key=lambda row: datasets.index(row[0]))
    return Table(("Data set", "K", "Methods"), rows, "<<<")


def tasks_table(run: FinishedRun, most_names: int = 20) -> Table:
    def names(classes: Sequence[str]) -> str:
        more = len(classes) - most_names
        return ", ".join(classes[:most_names]) + (f" and {more:,} more" if more > 0 else "")

    rows = [
        (str(i + 1), units.percent(run.matrix[i, i]), units.percent(run.matrix[-1, i]), names(task))
        for i, task in enumerate(run.task_classes)
    ]
    return Table(("Task", "When learnt (%)", "At the end (%)", "Classes"), rows, ">>><")
