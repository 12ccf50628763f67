"""What a run prints."""

import collections
import sys
import time
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from gps_keras.evaluation.metrics import Matrix, average_end_accuracy
from gps_keras.runs.plan import Plan
from gps_keras.utils.text import printable, table

_SECONDS_BETWEEN_PLAIN_LINES = 60
_STEPS_AVERAGED = 500
_NAMES_WIDTH = 56
_MOST_CLASSES_SHOWN = 10


def say(text: str) -> None:
    tqdm.write(text)
    sys.stdout.flush()


def show_plan(plan: Plan, memory: str, device: str) -> None:
    sizes = sorted({len(task.classes) for task in plan.tasks})
    classes = sum(len(task.classes) for task in plan.tasks)
    train, test = (sum(len(getattr(t, s).rows) for t in plan.tasks) for s in ("train", "test"))
    train //= plan.config.epochs or 1
    tested = "held-out" if plan.config.holdout else "test"
    side = plan.recipe.image_shape[0]
    rows = [
        ("Data", f"{plan.data_name}: {train:,} training and {test:,} {tested} images, {side} px"),
        *([("Splits", plan.splits)] if plan.splits else []),
        ("Classes", _classes_line(plan)),
        (
            "Tasks",
            f"{len(plan.tasks)}, with {' or '.join(map(str, sizes))} of {classes} classes each",
        ),
        ("Method", _method_line(plan)),
        ("Memory", memory),
        ("Device", f"{device}, {plan.config.precision}"),
        ("Folder", str(plan.folder)),
        *(("Note", note) for note in plan.notes),
    ]
    if plan.earlier_model:
        rows.insert(1, ("From", f"{plan.earlier_model.parent}; {len(plan.classes)} classes in all"))
    say(table(rows, "<<") + "\n")


def _classes_line(plan: Plan) -> str:
    """Each class with its training and test images. Of many, the smallest and the largest."""
    train, test = (
        collections.Counter(plan.classes[n] for t in plan.tasks for n in getattr(t, split).labels)
        for split in ("train", "test")
    )
    epochs, names = plan.config.epochs or 1, sorted(train)
    if len(names) > _MOST_CLASSES_SHOWN:
        names.sort(key=train.__getitem__)
        names[_MOST_CLASSES_SHOWN // 2 : -_MOST_CLASSES_SHOWN // 2] = [""]
    cells = [f"{n} {train[n] // epochs:,}+{test[n]:,}" if n else "..." for n in names]
    return f"{', '.join(cells)} (training+test)"


def _method_line(plan: Plan) -> str:
    config, parts = plan.config, [f"batches of {plan.batch_size}"]
    if config.epochs:
        parts.append(f"{config.epochs} epochs")
    if config.replay_batch_size:
        pool = f" of {config.candidates} candidates" if config.candidates else ""
        parts.append(f"replay up to {config.replay_batch_size}{pool}")
    if config.learning_rate:
        parts.append(f"learning rate {config.learning_rate:g}")
    parts += filter(None, [config.method_args, "" if config.flip else "no mirror images"])
    return f"{plan.method} on {config.encoder}: {', '.join(parts)}"


def show_task(matrix: Matrix, tasks: int, seconds: float) -> None:
    done = len(matrix)
    say(
        f"Task {done:>{len(str(tasks))}}/{tasks}  this task {matrix[-1][done - 1]:6.1%}  "
        f"all so far {average_end_accuracy(matrix):6.1%}  {tqdm.format_interval(seconds)} trained"
    )


def show_results(results: dict[str, Any], folder: object) -> None:
    matrix, memory = results["accuracy_matrix"], results["memory"]
    rows = [("Task", "When learnt", "At the end", "Classes")] + [
        (str(i + 1), f"{matrix[i][i]:.1%}", f"{matrix[-1][i]:.1%}", _shortened(classes))
        for i, classes in enumerate(results["task_classes"])
    ]
    used = f"{memory['used_bytes']:,} of {memory['budget_bytes']:,} bytes"
    kept = f"{memory['exemplars']:,} exemplars in {used}" if memory["budget_bytes"] else "none"
    if memory["extra_state_bytes"]:
        kept += f"; {memory['extra_state_bytes']:,} bytes of extra state"
    average, state = results["average_end_accuracy"], results.get("state_bytes")
    summary = [("Average end accuracy", f"{average:.1%}")]
    # These differ from it only where tasks or classes differ in size.
    for words, name in (("Over all test images", "overall"), ("Mean over classes", "balanced")):
        if abs((value := results.get(f"{name}_accuracy", average)) - average) > 1e-6:
            summary.append((words, f"{value:.1%}"))
    if earlier := results.get("earlier_classes"):
        change = f"{earlier['before']:.1%} before and {earlier['after']:.1%} after"
        summary.append(("Earlier classes", f"{change}, on {earlier['images']:,} images"))
    elif results["config"].get("continue_from"):
        words = "not tested: the accuracy covers the new classes only. --test_dataset adds them"
        summary.append(("Earlier classes", words))
    summary += [
        ("Forgetting", f"{results['forgetting']:.1%}"),
        ("Training time", tqdm.format_interval(results["train_seconds"])),
        ("Memory", kept),
        ("All state", f"{sum(state.values()):,} bytes" if state else "not counted"),
        ("Results and model", str(folder)),
    ]
    say(f"\n{table(rows, '>>><')}\n\n{table(summary, '<<')}")


class StepProgress:
    """A bar with the time left on a terminal; otherwise a plain line each minute."""

    def __init__(self, done: int, total: int) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._done, self._total, self._last_line = done, total, time.monotonic()
        self._times: collections.deque[float] = collections.deque(maxlen=_STEPS_AVERAGED)
        self._was_full = False
        self._bar = tqdm(
            total=total,
            initial=done,
            leave=False,
            dynamic_ncols=True,
            disable=not self._on_terminal,
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
        )

    def advance(self, task: int, loss: float, full: bool = True) -> None:
        """`full` says that the memory is, after which steps take no longer."""
        self._done += 1
        now = time.monotonic()
        # The pace counts from the end of the first step, which built the graph.
        if not self._times:
            self._last_line = now
        elif full and not self._was_full:
            self._times = collections.deque([self._times[-1]], _STEPS_AVERAGED)
        self._was_full = full
        self._times.append(now)
        text = f"step {self._done}/{self._total}, task {task}, loss {loss:.2f}"
        if len(self._times) > 1:
            pace = (now - self._times[0]) / (len(self._times) - 1)
            text += f", {tqdm.format_interval(pace * max(0, self._total - self._done))} left"
            text += "" if full else " (a low guess: steps slow down as the memory fills)"
        self._bar.set_description_str(text, refresh=False)
        self._bar.update()
        if not self._on_terminal and now - self._last_line >= _SECONDS_BETWEEN_PLAIN_LINES:
            self._last_line = now
            say(f"  {text}")

    def close(self) -> None:
        self._bar.close()


def _shortened(names: Sequence[str]) -> str:
    text = printable(", ".join(names))
    return text if len(text) <= _NAMES_WIDTH else text[: _NAMES_WIDTH - 3] + "..."
