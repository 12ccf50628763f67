"""From axes to distinct runs, each with a name. Data is read only to count unknown classes."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gps_keras.data.catalog import NAMED_SETS, resolved, short_name
from gps_keras.encoders.names import is_pretrained
from gps_keras.experiments.runs.config import DECIDING, RunConfig
from gps_keras.experiments.runs.datasets import load_data, with_absolute_paths
from gps_keras.experiments.sweeps.axes import Axes, Budget
from gps_keras.experiments.sweeps.run import SweepRun
from gps_keras.methods.plugins import load_plugin
from gps_keras.methods.settings import DEFAULT_FACTOR
from gps_keras.methods.table import BUILT_IN, DEFAULT_METHOD, Method, find_method
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute
from gps_keras.utils.text import digest

_IN_THE_NAME = ("method", "buffer", "factor", "seed")
_NOT_GIVEN = (None,)


def make_runs(axes: Axes, shared: RunConfig, earlier: Mapping[str, Any]) -> list[SweepRun]:
    """The runs at one point of the axes of --grid.

    Args:
        shared: The settings of all runs. Its `output_dir` is the folder above theirs.
        earlier: The settings of what they continue, if anything.
    """
    # A run may start in another folder, on another machine.
    shared, root = with_absolute_paths(shared), absolute(str(shared.output_dir))
    if earlier and not axes.datasets:
        raise InputError("--continue_from needs --dataset, the images to go on learning from.")
    datasets = [resolved(text) for text in axes.datasets or [shared.dataset]]
    labels = _labels(datasets)
    count_classes = functools.cache(lambda name: _count_classes(name, shared))
    chosen = {}
    for name in axes.methods or [earlier.get("method", DEFAULT_METHOD)]:
        if name not in BUILT_IN:
            load_plugin(shared.plugin)
        chosen[name] = find_method(name)

    def images(budget: Budget | None, dataset: str) -> int | None:
        if budget:
            return budget.images * (count_classes(dataset) if budget.per_class else 1)
        if earlier:
            return earlier.get("buffer")
        # The default is spelt out where that is free, so that both spellings share a folder.
        return count_classes(dataset) if _has_known_classes(dataset, shared) else None

    runs: dict[str, SweepRun] = {}
    for seed, dataset, (name, method), budget, factor in itertools.product(
        axes.seeds or [shared.seed],
        datasets,
        chosen.items(),
        axes.buffers or _NOT_GIVEN,
        axes.factors or [earlier.get("factor", DEFAULT_FACTOR)],
    ):
        config = dataclasses.replace(
            shared,
            dataset=dataset,
            method=name,
            buffer=images(budget, dataset) if method.has_memory else None,
            factor=factor,
            seed=seed,
        )
        # Runs that differ only in what their method ignores become equal.
        ignored: dict[str, Any] = dict.fromkeys(config.fixed(method))
        config = dataclasses.replace(config, **ignored)
        folder = root / _name(labels[dataset], config, method, axes.others)
        runs[folder.name] = SweepRun(config, folder)
    return list(runs.values())


def _has_known_classes(dataset: str, shared: RunConfig) -> bool:
    return dataset in NAMED_SETS and not shared.class_list


def _count_classes(dataset: str, shared: RunConfig) -> int:
    if _has_known_classes(dataset, shared):
        count = NAMED_SETS[dataset].benchmark.classes
    else:
        count = len(load_data(dataclasses.replace(shared, dataset=dataset)).class_names)
    return min(count, shared.max_classes or count)


def _labels(datasets: list[str]) -> dict[str, str]:
    """Short names. Data sets that would share one are told apart by a digest of their paths."""
    short = {}
    for dataset in datasets:
        last = Path(dataset).name if Path(dataset).is_absolute() else dataset
        short[dataset] = short_name(last).strip("_-") or "images"
    taken = [label.casefold() for label in short.values()]
    return {
        dataset: label if taken.count(label.casefold()) == 1 else f"{label}_{digest(dataset)}"
        for dataset, label in short.items()
    }


def _name(label: str, config: RunConfig, method: Method, varied: Iterable[str]) -> str:
    """Other settings add a digest, unless they are defaults: a new flag renames no folder."""
    defaults = RunConfig().deciding()
    # A pretrained encoder has another default rate.
    if not config.continue_from and not is_pretrained(config.encoder):
        defaults |= {name: getattr(method, name) for name in defaults if hasattr(method, name)}
    if _has_known_classes(config.dataset, config) and not config.max_classes:
        defaults["tasks"] = NAMED_SETS[config.dataset].benchmark.tasks
    others = {
        name: value
        for name, value in config.deciding().items()
        if name not in _IN_THE_NAME and value not in (None, defaults.get(name))
    }
    # By name alone, so that the files can move. Main checks what they hold.
    for name in ("class_list", "class_order", "continue_from"):
        if path := getattr(config, name):
            others[name] = Path(path).name
    # A flag that decides no result would give the runs of its axis one folder.
    others |= {name: x for name, x in config.as_stored().items() if name in set(varied) - DECIDING}
    parts = (
        label,
        config.method,
        config.buffer and f"k{config.buffer}",
        config.factor and f"f{config.factor}",
        f"seed{config.seed}",
        others and digest(others),
    )
    return "-".join(str(part) for part in parts if part)
