"""Runs that differ only in their seed, and the groups that can be compared with each other."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gps_keras.encoders.names import is_pretrained
from gps_keras.experiments.reports import units
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.methods.settings import DEFAULT_FACTOR
from gps_keras.methods.table import DEFAULT_METHOD
from gps_keras.utils.text import counted

_OF_THE_DATA = (
    "image_size",
    "max_classes",
    "max_per_class",
    "holdout",
    "continue_from",
    "first_task_classes",
    "stream",
    "disjoint_share",
    "blur",
    "imbalance",
)
_SHOWN_ELSEWHERE = ("method", "buffer", "factor", "tasks", *_OF_THE_DATA)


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


class Group:
    """One run for each seed of an experiment, in the order of the seeds.

    Attributes:
        family: The method, with its encoder unless that is the paper's.
        options: The settings that have no column of their own and say nothing about the data.
        curves: (seeds, tasks): after each task, the mean accuracy on the tasks seen.
        devices, commits: One for each run, or one in all if they agree. Empty if none is known.
    """

    def __init__(self, runs: Sequence[FinishedRun]) -> None:
        self.runs, self.first = runs, runs[0]
        settings = self.first.settings
        encoder = settings.get("encoder")
        self.family = self.first.method + (f" on {encoder}" if encoder else "")
        self.buffer: int | None = settings.get("buffer")
        self.factor: int | None = settings.get("factor") if self.buffer else None
        self.options = {n: v for n, v in settings.items() if n not in _SHOWN_ELSEWHERE}

        self.accuracy = Spread.of(run.accuracy for run in runs)
        self.forgetting = Spread.of(run.forgetting for run in runs)
        self.is_tested_anytime = all(len(run.anytime_curve) for run in runs)
        self.anytime = Spread(math.nan)
        if self.is_tested_anytime:
            self.anytime = Spread.of(run.anytime_accuracy for run in runs)
        matrices = [run.matrix for run in runs]
        self.matrix = np.mean(matrices, axis=0)
        self.curves = np.ma.masked_invalid(matrices).mean(2).filled(np.nan)

        self.train_seconds = statistics.fmean(run.train_seconds for run in runs)
        self.host_bytes = _largest_known(run.host_bytes for run in runs)
        self.gpu_bytes = _largest_known(run.gpu_bytes for run in runs)
        self.state_bytes = _largest_known(run.state_bytes for run in runs)
        self.extra_state_bytes = max(run.extra_state_bytes for run in runs)
        self.devices = _each_unless_equal([run.device for run in runs])
        commits = _each_unless_equal([run.commit or "unknown" for run in runs])
        self.commits = commits if any(run.commit for run in runs) else []

    def differences(self, other: "Group", measure: str = "accuracy") -> list[float]:
        """This group's figure less the other's, for each seed that both have.

        Runs of one seed share their stream, which the differences therefore leave out.
        """
        theirs = {run.seed: getattr(run, measure) for run in other.runs}
        return [getattr(run, measure) - theirs[run.seed] for run in self.runs if run.seed in theirs]


class Comparison:
    """Groups that learnt the same images in the same number of tasks.

    Attributes:
        example: A run that stands for the data and its split.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.example = max((group.first for group in groups), key=lambda run: len(run.matrix))
        self.title = _title(self.example)
        self.devices = sorted({device for group in groups for device in group.devices})
        first, *others = (group.options for group in groups)
        self.shared_options = {n: v for n, v in first.items() if all(o.get(n) == v for o in others)}

    def name(self, group: Group) -> str:
        """The method, and the options that tell this group from others of the same method."""
        alike = [each.options for each in self.groups if each.family == group.family]
        varied = {n: v for n, v in group.options.items() if any(o.get(n) != v for o in alike)}
        return group.family + (f" ({units.flags(varied)})" if varied else "")

    def baseline(self, name: str | None = None) -> Group:
        """The row of this name. Otherwise, of those with several seeds, gps or else the best."""
        if named := self.labels(self.groups).get(name or ""):
            return named
        repeated = [group for group in self.groups if len(group.runs) > 1] or self.groups
        papers = [x for x in repeated if (x.family, x.factor) == (DEFAULT_METHOD, DEFAULT_FACTOR)]
        if papers:
            return min(papers, key=lambda group: len(group.options))
        return max(repeated, key=lambda group: group.accuracy.mean)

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
            comparisons.append(Comparison(offline + split))
    comparisons.sort(key=lambda each: (each.title, _data_of(each.example)))
    titles = collections.Counter(each.title for each in comparisons)
    for each in comparisons:
        if titles[each.title] > 1:
            each.title += f", data {each.example.fingerprint[:8]}"
    return comparisons


def _largest_known(sizes: Iterable[int | None]) -> int | None:
    return max(filter(None, sizes), default=None)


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


def _title(run: FinishedRun) -> str:
    limits = {n: run.settings[n] for n in _OF_THE_DATA[1:] if run.settings.get(n)}
    parts = [
        counted(sum(map(len, run.task_classes)), "class"),
        counted(len(run.matrix), "task"),
        f"{run.settings['image_size']} px",
        units.flags(limits),
        "pretrained" if is_pretrained(run.settings.get("encoder")) else "",
    ]
    return f"{run.data_name}: {', '.join(filter(None, parts))}"
