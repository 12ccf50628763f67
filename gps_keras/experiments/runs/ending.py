"""The end of a run: its last measurements and its files. One that fails costs no other."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from gps_keras.core.stream_model import StreamModel
from gps_keras.experiments.runs import console
from gps_keras.experiments.runs.datasets import is_named_set
from gps_keras.experiments.runs.learnt import with_tasks
from gps_keras.experiments.runs.plan import Plan
from gps_keras.experiments.runs.results import (
    earlier_classes,
    final_figures,
    final_scorecard,
    write_litert,
)
from gps_keras.exporters.formats import export
from gps_keras.gps.ncm import NCMCallback
from gps_keras.storage import run_folder
from gps_keras.storage.learnt import write_record
from gps_keras.storage.record import Record
from gps_keras.utils.atomic import replacing
from gps_keras.utils.log import doing


class Ending:
    """Completes `results` and the run folder."""

    def __init__(
        self, plan: Plan, learner: StreamModel, evaluation: NCMCallback, results: dict[str, Any]
    ) -> None:
        self._plan, self._learner, self._results = plan, learner, results
        self._card = functools.cache(lambda: final_scorecard(plan, learner, evaluation))
        self._failures: dict[str, Exception] = {}

    def measure(self) -> None:
        with self._making("the scorecard"):
            self._results |= final_figures(self._card())
            if doubt := self._learner.classifier().calibration.doubt:
                console.say(f"Note: {doubt}")
        with self._making("the test of earlier classes"):
            self._results["earlier_classes"] = earlier_classes(self._plan, self._learner)

    def write(self, write_report: Callable[..., None] | None) -> dict[str, Exception]:
        """Writes the files that are missing or damaged, and then the results in any case.

        Returns the error of each part that has failed, by the part's name.
        """
        plan, learner, folder, results = self._plan, self._learner, self._plan.folder, self._results
        writers: dict[str, Callable[[], object]] = {
            run_folder.MODEL: self._write_model,
            run_folder.LEARNT: self._write_record,
            run_folder.SAVED_MODEL: lambda: export(
                learner.exportable(), folder / run_folder.SAVED_MODEL, "saved_model"
            ),
        }
        lacking = run_folder.lacking(folder)
        for name in filter(lacking.__contains__, writers):
            with self._making(name):
                writers[name]()
                results.get("sha256", {}).update(run_folder.hashes_of(folder, name))
        with self._making("the LiteRT export"):
            write_litert(plan.config, folder, learner, plan.tasks)
        if write_report and run_folder.REPORT in lacking:
            with self._making(run_folder.REPORT):
                write_report(plan, learner, results, self._card())
        run_folder.write_json(folder / run_folder.RESULTS, results)
        return self._failures

    def _write_model(self) -> None:
        with replacing(self._plan.folder / run_folder.MODEL) as scratch:
            self._learner.save(scratch)

    def _write_record(self) -> None:
        record = self._plan.earlier.record if self._plan.earlier else Record.of_hashes()
        # A benchmark is scored on all its test images, so that the figure can be compared.
        sketched = not is_named_set(self._plan.config, self._plan.data)
        write_record(self._plan.folder, with_tasks(record, self._plan.tasks, sketched), sketched)

    @contextlib.contextmanager
    def _making(self, part: str) -> Iterator[None]:
        doing(f"Making {part}")
        try:
            yield
        except Exception as error:
            self._failures[part] = error
