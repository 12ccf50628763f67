"""What a run prints."""

import collections
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from gps_keras.core.metrics import Matrix, accuracy_text, average_end_accuracy
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import Plan
from gps_keras.utils.hyperparameters import format_method_args
from gps_keras.utils.log import doing
from gps_keras.utils.text import a_few, counted, printable, size_text, table

_CALLS_AVERAGED = 500
_NAMES_WIDTH = 56
_MOST_CLASSES_SHOWN = 10
_WRITTEN = ("report.html", "results.json", "model.keras", "saved_model", "model*.tflite")


def say(text: str) -> None:
    tqdm.write(text)


def show_plan(plan: Plan, encoder: str, memory: str, device: str) -> None:
    sizes = sorted({len(task.classes) for task in plan.tasks})
    classes = sum(len(task.classes) for task in plan.tasks)
    train, test = (sum(plan.class_images(split).values()) for split in ("train", "test"))
    tested = "held-out" if plan.config.holdout else "test"
    side = plan.recipe.image_shape[0]
    tasks = f"{len(plan.tasks)}, with {' or '.join(map(str, sizes))} of {classes:,} classes each"
    rows = [
        ("Data", f"{plan.data.name}: {train:,} training and {test:,} {tested} images, {side} px"),
        ("Splits", plan.data.splits),
        ("Classes", _classes_line(plan)),
        ("Tasks", tasks if len(plan.tasks) > 1 else ""),
        ("Stream", _stream_line(plan.config)),
        ("Method", _method_line(plan, encoder)),
        ("Replay buffer", memory if plan.recipe.buffer else ""),
        ("Device", f"{device}, {plan.config.precision}"),
        ("Folder", str(plan.folder)),
        *(("Note", note) for note in plan.notes),
    ]
    if plan.earlier:
        rows.insert(1, ("From", f"{plan.earlier.folder}; {len(plan.classes)} classes in all"))
    say(table([row for row in rows if row[1]], "<<") + "\n")


def _classes_line(plan: Plan) -> str:
    """Each class with its training and test images. Of many, the smallest and the largest."""
    train, test = plan.class_images("train"), plan.class_images("test")
    names = sorted(filter(train.get, train))
    if len(names) > _MOST_CLASSES_SHOWN:
        names.sort(key=train.__getitem__)
        names[_MOST_CLASSES_SHOWN // 2 : -_MOST_CLASSES_SHOWN // 2] = [""]
    cells = [f"{n} {train[n]:,}+{test[n]:,}" if n else "..." for n in names]
    return f"{', '.join(cells)} (training+test)"


def _stream_line(config: RunConfig) -> str:
    parts = [f"a long tail of {config.imbalance:g} to 1"] * (config.imbalance > 1)
    if config.stream == "blurry":
        parts.append(
            f"blurry: {config.disjoint_share:.0%} of the classes keep to their task, and "
            f"{config.blur:.0%} of the others' images leave it"
        )
    return "; ".join(parts)


def _method_line(plan: Plan, encoder: str) -> str:
    config, parts = plan.config, [f"batches of {plan.batch_size}"]
    if config.epochs:
        parts.append(f"{config.epochs} epochs")
    if config.replay_batch_size:
        pool = f" of {config.candidates} candidates" if config.candidates else ""
        parts.append(f"replay up to {config.replay_batch_size}{pool}")
    storage = config.deciding()
    parts += [
        f"{name} {storage[name]}" for name in ("codec", "replay", "enlarge") if name in storage
    ]
    if config.learning_rate:
        parts.append(f"learning rate {config.learning_rate:g}")
    parts += filter(
        None, [format_method_args(config.method_args), "" if config.flip else "no mirror images"]
    )
    return f"{config.method} on {encoder}: {', '.join(parts)}"


def show_task(matrix: Matrix, tasks: int, seconds: float, images: int) -> None:
    """`seconds` and `images` are those of all tasks so far."""
    done = len(matrix)
    scores = (
        f"Task {done:>{len(str(tasks))}}/{tasks}  this task {_percent(matrix[-1][done - 1]):>6}  "
        f"all so far {_percent(average_end_accuracy(matrix)):>6}  "
    )
    time_taken = f"{tqdm.format_interval(seconds)} trained, {_rate(images, seconds)}"
    say(scores + time_taken if tasks > 1 else time_taken)


def show_results(results: dict[str, Any], folder: Path) -> None:
    matrix, memory = results["accuracy_matrix"], results["memory"]
    if len(matrix) > 1:
        rows = [("Task", "When learnt", "At the end", "Classes")] + [
            (str(i + 1), _percent(matrix[i][i]), _percent(matrix[-1][i]), _shortened(classes))
            for i, classes in enumerate(results["task_classes"])
        ]
        say(f"\n{table(rows, '>>><')}\n")
    used = f"{size_text(memory['used_bytes'])} of its {size_text(memory['budget_bytes'])}"
    kept = f"{counted(memory['exemplars'], 'image')} in {used}"
    state = sum((results.get("state_bytes") or {}).values())
    written = [
        f"{file.name}/" if file.is_dir() else f"{file.name} ({size_text(file.stat().st_size)})"
        for pattern in _WRITTEN
        for file in sorted(folder.glob(pattern))
    ]
    summary = [
        *_accuracy_rows(results),
        ("Training time", tqdm.format_interval(results["train_seconds"])),
        ("Replay buffer", kept if memory["budget_bytes"] else "none: the model stores no images"),
        ("Kept to go on learning", size_text(state) if state else ""),
        ("Folder", str(folder)),
        ("Files", ", ".join(written)),
    ]
    say(table([row for row in summary if row[1]], "<<"))


def _accuracy_rows(results: dict[str, Any]) -> Iterator[tuple[str, str]]:
    average, images = results["average_end_accuracy"], results.get("test_images")
    overall, balanced = (results.get(f"{x}_accuracy", average) for x in ("overall", "balanced"))
    continues = results["config"].get("continue_from")
    yield "Accuracy", accuracy_text(overall, images) if images else _percent(overall)
    if _percent(balanced) != _percent(overall):
        yield "Mean over classes", _percent(balanced)
    if len(results["accuracy_matrix"]) > 1:
        yield "Average end accuracy", _percent(average)
        yield f"Forgetting{' within this run' * bool(continues)}", _percent(results["forgetting"])
    if tests := len(results.get("anytime_curve", ())):
        yield (
            "Anytime accuracy",
            f"{_percent(results['anytime_accuracy'])} over {counted(tests, 'test')}",
        )
    tested = results.get("class_accuracy") or [x for task in results["task_classes"] for x in task]
    if earlier := results.get("earlier_classes"):
        change = f"{earlier['before']:.1%} before and {earlier['after']:.1%} after"
        yield "Earlier classes", f"{change}, on {counted(earlier['images'], 'image')}"
    elif untested := set(results["classes"]).difference(tested):
        yield (
            "Not tested",
            f"{a_few(untested)}. --test_dataset takes test images of earlier classes",
        )


class StepProgress:
    """The rate and the time left: in a bar on a terminal, and as what a log says of the run."""

    def __init__(self, done: int, total: int, batch_size: int) -> None:
        self._done, self._total, self._batch_size = done, total, batch_size
        self._marks = collections.deque[tuple[float, int]](maxlen=_CALLS_AVERAGED)
        self._was_full = False
        self._bar = tqdm(
            total=total,
            initial=done,
            leave=False,
            dynamic_ncols=True,
            disable=not sys.stderr.isatty(),
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
        )

    def advance(self, task: int, steps: int, loss: float, full: bool = True) -> None:
        """`full` says that the replay buffer is full, after which steps get no slower."""
        self._done += steps
        # The pace counts from the end of the first call, which built the graph.
        if self._marks and full and not self._was_full:
            self._marks = collections.deque([self._marks[-1]], _CALLS_AVERAGED)
        self._was_full = full
        self._marks.append((now := time.monotonic(), self._done))
        text = f"step {self._done}/{self._total}{f', task {task}' * (task > 1)}, loss {loss:.2f}"
        then, done_then = self._marks[0]
        if taken := self._done - done_then:
            left = (now - then) / taken * max(0, self._total - self._done)
            text += f", {_rate(taken * self._batch_size, now - then)}"
            text += f", {tqdm.format_interval(left)} left"
            text += "" if full else " (a low guess: steps slow down as the buffer fills)"
        doing(text)
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(steps)

    def close(self) -> None:
        self._bar.close()


def _rate(images: int, seconds: float) -> str:
    return f"{images / max(seconds, 1e-6):,.1f} images/s"


def _percent(fraction: float | None) -> str:
    return "untested" if fraction is None else f"{fraction:.1%}"


def _shortened(names: Sequence[str]) -> str:
    text = printable(", ".join(names))
    return text if len(text) <= _NAMES_WIDTH else text[: _NAMES_WIDTH - 3] + "..."
