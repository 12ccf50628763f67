"""Every group as a row of CSV, in plain numbers."""

from collections.abc import Sequence
from typing import Any

from gps_keras.figures import paper, units
from gps_keras.figures.groups import Comparison, Group
from gps_keras.text import csv_text


def as_csv(comparisons: Sequence[Comparison]) -> str:
    groups = dict.fromkeys(group for each in comparisons for group in each.groups)
    rows = [_row(group) for group in groups]
    return csv_text([list(rows[0]), *(row.values() for row in rows)])


def _row(group: Group) -> dict[str, Any]:
    run, accuracy, forgetting = group.first, group.accuracy, group.forgetting
    published, yardstick = paper.counterpart(run), paper.yardstick(run)
    settings = dict(run.settings)
    names = ("method", "buffer", "factor", "tasks", "image_size")
    return {
        "dataset": run.data_name,
        **{name: settings.pop(name, None) for name in names},
        "runs": len(group.runs),
        "accuracy": _percent(accuracy.mean),
        "accuracy_sd": _percent(accuracy.deviation),
        "accuracy_ci95": _percent(accuracy.margin),
        "paper_accuracy": published and published.mean,
        "paper_sd": published and published.deviation,
        "paper_gps_accuracy": yardstick and yardstick.mean,
        "forgetting": _percent(forgetting.mean),
        "forgetting_sd": _percent(forgetting.deviation),
        "forgetting_ci95": _percent(forgetting.margin),
        "train_seconds": round(group.train_seconds, 2),
        "peak_host_bytes": group.host_bytes,
        "peak_gpu_bytes": group.gpu_bytes,
        "extra_state_bytes": group.extra_state_bytes,
        "seeds": " ".join(str(each.seed) for each in group.runs),
        "other_settings": units.flags(settings),
        "devices": "; ".join(group.devices),
        "commits": " ".join(group.commits),
        "fingerprint": run.fingerprint,
    }


def _percent(fraction: float | None) -> float | None:
    return None if fraction is None else round(100 * fraction, 4)
