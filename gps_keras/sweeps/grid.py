"""From axes to distinct runs, each with a name. Data is read only to count unknown classes."""

import dataclasses
import functools
import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gps_keras.data import load_dataset
from gps_keras.data.catalog import NAMED_SETS
from gps_keras.data.locations import squeezed
from gps_keras.runs.config import RunConfig
from gps_keras.runs.folder import read_results
from gps_keras.runs.methods import METHODS, Method, find_method
from gps_keras.runs.plugins import is_file
from gps_keras.sweeps.axes import Axes, Budget
from gps_keras.sweeps.run import SweepRun

_BENCHMARKS = {named.benchmark.name: named.benchmark for named in NAMED_SETS}
_IN_THE_NAME = ("method", "buffer", "factor", "seed")
_NOT_GIVEN = (None,)


def make_runs(
    axes: Axes, shared: RunConfig, before_tensorflow: Callable[[], None] = lambda: None
) -> list[SweepRun]:
    """Lists the runs seed by seed, so that a sweep cut short still has every cell of a table.

    Args:
        shared: The settings of all runs. Its `output_dir` is the folder above theirs.
    """
    shared = _with_absolute_paths(shared)
    earlier = read_results(Path(shared.continue_from))["config"] if shared.continue_from else {}
    datasets = [_dataset(text) for text in axes.datasets or [shared.dataset]]
    labels = _labels(datasets)
    count_classes = functools.cache(lambda name: _count_classes(name, shared, before_tensorflow))
    methods = {}
    for name in axes.methods or [earlier.get("method", "gps")]:
        plugin = None if name in METHODS else shared.plugin
        if plugin:
            before_tensorflow()
        methods[name] = find_method(name, plugin)

    def images(budget: Budget | None, dataset: str) -> int | None:
        if budget:
            return budget.images * (count_classes(dataset) if budget.per_class else 1)
        if earlier:
            return earlier["buffer"]
        # The default is spelt out where that is free, so that both spellings share a folder.
        return count_classes(dataset) if _has_known_classes(dataset, shared) else None

    runs: dict[str, SweepRun] = {}
    for seed, dataset, (name, method), budget, factor in itertools.product(
        axes.seeds or [shared.seed],
        datasets,
        methods.items(),
        axes.buffers or _NOT_GIVEN,
        axes.factors or [earlier.get("factor", 2)],
    ):
        config = dataclasses.replace(
            shared,
            dataset=dataset,
            method=name,
            buffer=images(budget, dataset) if method.has_memory else None,
            factor=factor,
            seed=seed,
        )
        config = _without_unused(config, method)
        folder = Path(str(shared.output_dir), _name(labels[dataset], config, method))
        runs[folder.name] = SweepRun(dataclasses.replace(config, output_dir=str(folder)))
    return list(runs.values())


def _absolute(path: str) -> str:
    # Unlike pathlib, os.path accepts an unknown user.
    return os.path.abspath(os.path.expanduser(path))  # noqa: PTH100, PTH111


def _with_absolute_paths(config: RunConfig) -> RunConfig:
    """A run may start in another folder, on another machine."""
    names = ["output_dir", "data_dir", "class_list", "continue_from"]
    names += ["plugin"] if is_file(config.plugin or "") else []
    paths: dict[str, Any] = {n: _absolute(path) for n in names if (path := getattr(config, n))}
    return dataclasses.replace(config, **paths)


def _dataset(text: str) -> str:
    """A name in its usual spelling, or an absolute path."""
    if text in ("demo", *_BENCHMARKS) or text.startswith("tfds:"):
        return text
    path = _absolute(text)
    if re.fullmatch(r"[\w -]+", text) and not Path(path).exists():
        return next((name for name in _BENCHMARKS if squeezed(name) == squeezed(text)), path)
    return path


def _has_known_classes(dataset: str, shared: RunConfig) -> bool:
    return dataset in _BENCHMARKS and not shared.class_list


def _count_classes(dataset: str, shared: RunConfig, before_tensorflow: Callable[[], None]) -> int:
    if _has_known_classes(dataset, shared):
        count = _BENCHMARKS[dataset].classes
    else:
        if dataset.startswith("tfds:") or dataset in _BENCHMARKS:
            before_tensorflow()
        data = load_dataset(
            dataset,
            data_dir=Path(shared.data_dir) if shared.data_dir else None,
            image_size=shared.image_size,
            skip_unreadable=shared.skip_unreadable,
            class_list=Path(shared.class_list) if shared.class_list else None,
        )
        count = len(data.class_names)
    return min(count, shared.max_classes or count)


def _without_unused(config: RunConfig, method: Method) -> RunConfig:
    """Runs that differ only in what their method ignores become equal."""
    applies = {
        "factor": method.has_memory and method.shrinks,
        "replay_batch_size": method.has_memory,
        "candidates": method.selects,
        "epochs": method.epochs,
        "tasks": not method.epochs,
    }
    unused: dict[str, Any] = {name: None for name, used in applies.items() if not used}
    return dataclasses.replace(config, **unused)


def _labels(datasets: list[str]) -> dict[str, str]:
    """Short names. Data sets that would share one are told apart by a digest of their paths."""
    short = {}
    for dataset in datasets:
        last = Path(dataset).name if Path(dataset).is_absolute() else dataset
        stem = re.sub(r"\.(zip|tar|tgz)(\.\w+)?$", "", last, flags=re.IGNORECASE)
        short[dataset] = re.sub(r"[^\w-]+", "_", stem)[:40].strip("_-") or "images"
    taken = [label.casefold() for label in short.values()]
    return {
        dataset: label if taken.count(label.casefold()) == 1 else f"{label}_{_digest(dataset)}"
        for dataset, label in short.items()
    }


def _name(label: str, config: RunConfig, method: Method) -> str:
    """Other settings add a digest, unless they are defaults: a new flag renames no folder."""
    defaults = RunConfig().deciding()
    if not config.continue_from:
        defaults |= {name: getattr(method, name) for name in defaults if hasattr(method, name)}
    if _has_known_classes(config.dataset, config) and not config.max_classes:
        defaults["tasks"] = _BENCHMARKS[config.dataset].tasks
    others = {
        name: value
        for name, value in config.deciding().items()
        if name not in _IN_THE_NAME and value not in (None, defaults[name])
    }
    # By name alone, so that the files can move. Main checks what they hold.
    for name in ("class_list", "continue_from"):
        if path := getattr(config, name):
            others[name] = Path(path).name
    parts = (
        label,
        config.method,
        config.buffer and f"k{config.buffer}",
        config.factor and f"f{config.factor}",
        f"seed{config.seed}",
        others and _digest(others),
    )
    return "-".join(str(part) for part in parts if part)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]
