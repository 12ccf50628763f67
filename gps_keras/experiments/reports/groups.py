"""Runs that differ only in their seed, and the groups that can be compared with each other."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gps_keras.encoders.names import is_pretrained
from gps_keras.experiments.reports import units
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.utils.text import counted

_OF_THE_DATA = (
    "image_size",
    "max_classes",
    "max_per_class",
    "holdout",
    "continue_from",
    "first_task_classes",
)
_IN_COLUMNS = ("method", "buffer", "factor")


@dataclasses.dataclass(frozen=True)
class Spread:
    """A mean, its sample standard deviation, and half the width of its 95% t interval."""

    mean: float
    deviation: float | None = None
    margin: float | None = None

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        values = list(values)
        mean, count = statistics.fmean(values), len(values)
        if count == 1:
            return cls(mean)
        deviation = statistics.stdev(values)
        return cls(mean, deviation, float(stdtrit(count - 1, 0.975)) * deviation / math.sqrt(count))


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """One run for each seed of an experiment, in the order of the seeds."""

    runs: Sequence[FinishedRun]

    @property
    def first(self) -> FinishedRun:
        return self.runs[0]

    @property
    def family(self) -> str:
        """The method, with its encoder unless that is the paper's."""
        encoder = self.first.settings.get("encoder")
        return self.first.method + (f" on {encoder}" if encoder else "")

    @property
    def buffer(self) -> int | None:
        return self.first.settings.get("buffer")

    @property
    def factor(self) -> int | None:
        return self.first.settings.get("factor") if self.buffer else None

    @property
    def options(self) -> dict[str, Any]:
        """The settings that have no column of their own and say nothing about the data."""
        elsewhere = (*_IN_COLUMNS, *_OF_THE_DATA, "tasks")
        return {n: v for n, v in self.first.settings.items() if n not in elsewhere}

    @property
    def accuracy(self) -> Spread:
        return Spread.of(run.accuracy for run in self.runs)

    @property
    def forgetting(self) -> Spread:
        return Spread.of(run.forgetting for run in self.runs)

    @property
    def train_seconds(self) -> float:
        return statistics.fmean(run.train_seconds for run in self.runs)

    @property
    def host_bytes(self) -> int | None:
        return max((run.host_bytes for run in self.runs if run.host_bytes), default=None)

    @property
    def gpu_bytes(self) -> int | None:
        return max((run.gpu_bytes for run in self.runs if run.gpu_bytes), default=None)

    @property
    def extra_state_bytes(self) -> int:
        return max(run.extra_state_bytes for run in self.runs)

    @property
    def state_bytes(self) -> int | None:
        return max((run.state_bytes for run in self.runs if run.state_bytes), default=None)

    @property
    def devices(self) -> list[str]:
        """One for each run, or one in all if they agree."""
        return _each_unless_equal([run.device for run in self.runs])

    @property
    def commits(self) -> list[str]:
        """As `devices`, but empty if no run names its commit."""
        if not any(run.commit for run in self.runs):
            return []
        return _each_unless_equal([run.commit or "unknown" for run in self.runs])

    @property
    def matrix(self) -> np.ndarray:
        return np.mean([run.matrix for run in self.runs], axis=0)

    @property
    def curves(self) -> np.ndarray:
        """(seeds, tasks): after each task, the mean accuracy on the tasks seen."""
        return np.ma.masked_invalid([run.matrix for run in self.runs]).mean(2).filled(np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """Groups that learnt the same images in the same number of tasks."""

    title: str
    groups: Sequence[Group]

    @property
    def example(self) -> FinishedRun:
        """A run that stands for the data and its split."""
        return max((group.first for group in self.groups), key=lambda run: len(run.matrix))

    def name(self, group: Group) -> str:
        """The method, and the options that tell this group from others of the same method."""
        alike = [each.options for each in self.groups if each.family == group.family]
        varied = {n: v for n, v in group.options.items() if any(o.get(n) != v for o in alike)}
        return group.family + (f" ({units.flags(varied)})" if varied else "")

    def labels(self, groups: Sequence[Group]) -> dict[str, Group]:
        """Names for a figure, with K and f where they vary."""
        budgets = {group.buffer for group in groups if group.buffer}
        labels = {}
        for group in groups:
            label, method = self.name(group), group.first.method
            if group.buffer and len(budgets) > 1:
                label += f" K={group.buffer}"
            if len({each.factor for each in groups if each.first.method == method}) > 1:
                label += f" f={group.factor}"
            labels[label] = group
        return labels


def distinct(runs: Iterable[FinishedRun]) -> tuple[list[FinishedRun], list[tuple[str, str]]]:
    """Keeps one run of each experiment and seed. Returns them, and why others were left out."""
    kept: dict[tuple[str, int], FinishedRun] = {}
    left_out = []
    for run in sorted(runs, key=lambda run: (not run.pictures, not run.commit, run.place)):
        other = kept.setdefault((run.experiment, run.seed), run)
        if other is run:
            continue
        if run.has_outcome_of(other):
            left_out.append((run.place, f"A duplicate of {other.place}."))
        else:
            scores = f"{units.percent(run.accuracy)}% against {units.percent(other.accuracy)}%"
            left_out.append((run.place, f"Repeats the seed of {other.place}, with {scores}."))
    return list(kept.values()), left_out


def compare(runs: Iterable[FinishedRun]) -> list[Comparison]:
    """Sorts distinct runs into groups, and those into comparisons, best first within each K."""
    by_seed = sorted(runs, key=lambda run: run.seed)
    groups = [Group(each) for each in _partition(by_seed, lambda run: run.experiment)]
    groups.sort(key=lambda g: (g.buffer or 0, -g.accuracy.mean, g.first.experiment))
    comparisons = []
    for same_data in _partition(groups, lambda group: _data_of(group.first)):
        # An offline method has no tasks, so it stands beside every split of its data.
        offline = [group for group in same_data if group.first.is_offline]
        online = [group for group in same_data if group not in offline]
        for split in _partition(online, lambda group: len(group.first.matrix)) or [[]]:
            comparisons.append(Comparison("", offline + split))
    comparisons.sort(key=lambda each: (_title(each.example), _data_of(each.example)))
    titles = collections.Counter(_title(each.example) for each in comparisons)
    return [
        Comparison(_title(each.example, titles[_title(each.example)] > 1), each.groups)
        for each in comparisons
    ]


def _each_unless_equal(values: list[str]) -> list[str]:
    return values if len(set(values)) > 1 else values[:1]


def _partition(items: Iterable[Any], key: Callable[[Any], Any]) -> list[list[Any]]:
    parts = collections.defaultdict(list)
    for item in items:
        parts[key(item)].append(item)
    return list(parts.values())


def _data_of(run: FinishedRun) -> str:
    # A pretrained network has seen other data too, so it is compared only with its like.
    pretrained = is_pretrained(run.settings.get("encoder"))
    return ascii([run.fingerprint, pretrained, *(run.settings.get(name) for name in _OF_THE_DATA)])


def _title(run: FinishedRun, with_fingerprint: bool = False) -> str:
    limits: Mapping[str, Any] = {
        n: run.settings[n] for n in _OF_THE_DATA[1:] if run.settings.get(n)
    }
    parts = [
        counted(sum(map(len, run.task_classes)), "class"),
        counted(len(run.matrix), "task"),
        f"{run.settings['image_size']} px",
        units.flags(limits),
        "pretrained" if is_pretrained(run.settings.get("encoder")) else "",
        f"data {run.fingerprint[:8]}" if with_fingerprint else "",
    ]
    return f"{run.data_name}: {', '.join(filter(None, parts))}"
