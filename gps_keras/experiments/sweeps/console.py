"""What a sweep prints."""

import collections
import shlex
import signal
from collections.abc import Sequence
from pathlib import Path

from gps_keras.experiments.sweeps.run import LOGS, SweepRun
from gps_keras.storage.run_folder import read_results
from gps_keras.utils.text import printable, table

Failures = Sequence[tuple[SweepRun, str]]
"""Runs, each with the cause of its failure."""


def say(line: str) -> None:
    print(printable(line), flush=True)


def show_plan(runs: Sequence[SweepRun], root: Path) -> None:
    def flags_of(run: SweepRun) -> list[str]:
        return [flag for flag in run.flags if not flag.startswith("--output_dir=")]

    everywhere = set.intersection(*(set(flags_of(run)) for run in runs))
    rows = [
        (run.name, run.state(), shlex.join(f for f in flags_of(run) if f not in everywhere))
        for run in runs
    ]
    print(table([("Run", "State", "Flags"), *rows], "<<<") + "\n")
    if everywhere:
        say(f"Every run has {shlex.join(f for f in flags_of(runs[0]) if f in everywhere)}")
    say(_census(runs, root))


def show_start(runs: Sequence[SweepRun], root: Path, place: str) -> None:
    say(_census(runs, root))
    say(f"Running {place}. Progress is in {root / LOGS}.")


def show_finished(run: SweepRun, settled: int, total: int) -> None:
    accuracy = read_results(run.folder)["average_end_accuracy"]
    say(f"{_counter(settled, total)} finished {run.name}: {accuracy:.1%}")


def show_failed(run: SweepRun, cause: str, settled: int, total: int) -> None:
    say(f"{_counter(settled, total)} failed {run.name}: {cause}")


def show_retry(run: SweepRun, cause: str) -> None:
    say(f"Will retry {run.name}: {cause}")


def show_end(runs: Sequence[SweepRun], root: Path) -> None:
    say(f"{len(runs):,} of {_count(runs)} finished.")
    say(f"For tables and figures: python -m gps_keras.report {shlex.quote(str(root))}")


def failed(runs: Sequence[SweepRun], failures: Failures) -> str:
    return (
        f"{_listed(failures)}{len(failures):,} of {_count(runs)} failed. "
        "The same command tries them again, and skips the finished ones."
    )


def stopped(number: int, finished: int, runs: Sequence[SweepRun], failures: Failures) -> str:
    return (
        f"{_listed(failures)}Stopped by {signal.Signals(number).name} with {finished:,} of "
        f"{_count(runs)} finished. The same command resumes the sweep."
    )


def _listed(failures: Failures) -> str:
    return "".join(
        f"Failed: {run.name}\n  {printable(cause)}\n  Log: {printable(str(run.log))}\n"
        for run, cause in failures
    )


def _census(runs: Sequence[SweepRun], root: Path) -> str:
    states = collections.Counter(run.state() for run in runs)
    return (
        f"{_count(runs)} in {root}: {', '.join(f'{n:,} {s}' for s, n in sorted(states.items()))}."
    )


def _count(runs: Sequence[SweepRun]) -> str:
    return "1 run" if len(runs) == 1 else f"{len(runs):,} runs"


def _counter(settled: int, total: int) -> str:
    return f"[{settled:>{len(str(total))}}/{total}]"
