"""The settings of a run. Each field is a flag of `main`."""

import dataclasses
import shlex
from collections.abc import Mapping
from typing import Any, Self

from gps_keras.data.reading import Reading
from gps_keras.methods.settings import Settings
from gps_keras.methods.table import Method, find_method, usual_storage
from gps_keras.migrations.runs import with_additions, without_unused_additions
from gps_keras.utils.errors import InputError, require_number
from gps_keras.utils.options import option

_CHOICES = ("method_args", "encoder", "encoder_scaling", "flip", "codec", "replay", "enlarge")
_FIXED_BY_A_MODEL = ("method", "image_size", "buffer", "factor", "precision", *_CHOICES)
_DEFAULTED_BY_A_MODEL = ("batch_size", "replay_batch_size", "learning_rate", "epochs")


@dataclasses.dataclass(frozen=True)
class RunConfig(Reading, Settings):
    """A learner's settings, how the data is read, and all that only a run has."""

    dataset: str = option(
        "cifar100, tiny_imagenet, mini_imagenet, imagenet100, tfds:NAME, or the path of an image "
        "folder, its archive or its table of labels. Default: demo, 5,000 digits.",
        default="demo",
        decides_result=False,
    )
    _: dataclasses.KW_ONLY
    plugin: str | None = option(
        "A .py file or a module that registers a method.", decides_result=False
    )
    tasks: int | None = option(
        "The number of tasks. Default: the paper's, else up to 10 classes per task."
    )
    first_task_classes: int | None = option(
        "Classes in a larger first task. The rest are spread over the other tasks."
    )
    stream: str | None = option(
        "disjoint: each class keeps to its task. blurry: some classes come in all tasks. "
        "Default: disjoint.",
        choices=("disjoint", "blurry"),
    )
    disjoint_share: float | None = option(
        "In a blurry stream, the share of the classes that keeps to its task. Default: 0.5."
    )
    blur: float | None = option(
        "In a blurry stream, the share of the other classes' images that leaves its task. "
        "Default: 0.1."
    )
    imbalance: float = option(
        "A long tail: the largest class's training images over the smallest's. Default: 1.",
        default=1.0,
    )
    test_every: int | None = option("Also test every so many steps, for the anytime accuracy.")
    max_classes: int | None = option("Use only the first classes, by sorted name.")
    max_per_class: int | None = option("Use at most this many training images per class.")
    shuffle_classes: bool = option(
        "Draw the class order from the seed. --noshuffle_classes goes by sorted name.", default=True
    )
    class_order: str | None = option(
        "The classes in the order to learn them, by name or by their place in sorted order from 0: "
        "separated by commas, or in a text file."
    )
    holdout: float = option(
        "For tuning: hold this share of each class's training images out, and test on them.",
        default=0.0,
    )
    xla: str = option(
        "Whether XLA compiles the step: auto, on or off. Default: auto, which is on for a GPU or a "
        "frozen transformer.",
        default="auto",
        choices=("auto", "on", "off"),
        decides_result=False,
    )
    output_dir: str | None = option(
        "The run folder. Default: under runs/, named from the settings.", decides_result=False
    )
    continue_from: str | None = option(
        "A finished run or a model folder. Its model goes on learning, in a new run folder.",
        decides_result=False,
    )
    test_dataset: str | None = option(
        "With --continue_from: labelled images of earlier classes, scored before and after.",
        decides_result=False,
    )
    checkpoint_seconds: int = option(
        "The seconds between checkpoints within a task. Default: 180.",
        default=180,
        minimum=0,
        decides_result=False,
    )
    litert: bool = option(
        "Also write model.tflite. Works on a finished run too.", default=False, decides_result=False
    )
    quantize: str | None = option(
        "float16 or int8: also write a smaller LiteRT model, and compare it with the live one.",
        choices=("float16", "int8"),
        decides_result=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method and not self.plugin:
            find_method(self.method)
        if self.test_dataset and not self.continue_from:
            raise InputError("--test_dataset is for --continue_from. Use evaluate to score a run.")
        if not 0 <= self.holdout < 1:
            raise InputError(f"--holdout must be at least 0 and below 1, but is {self.holdout}.")
        require_number("--imbalance", self.imbalance, 1)
        for name in ("disjoint_share", "blur"):
            require_number(f"--{name}", getattr(self, name) or 0, 0, 1)

    def fixed(self, method: Method) -> dict[str, Any]:
        fixed = super().fixed(method)
        if method.epochs:
            fixed |= {"tasks": 1, "first_task_classes": None, "stream": "disjoint"}
        if method.epochs or self.stream != "blurry":
            fixed |= {"disjoint_share": None, "blur": None}
        return fixed

    def defaults(self, method: Method) -> dict[str, Any]:
        return super().defaults(method) | {"stream": "disjoint", "disjoint_share": 0.5, "blur": 0.1}

    def deciding(self) -> dict[str, Any]:
        """The settings that must stay the same for a run to resume."""
        settings = {name: x for name, x in self.as_stored().items() if name in DECIDING}
        return without_unused_additions(settings, **usual_storage(self.method))

    def inheriting(self, earlier: Mapping[str, Any]) -> Self:
        """With the settings of the model that the run continues."""
        earlier = with_additions(earlier)
        applying = [name for name in _FIXED_BY_A_MODEL if earlier.get(name) or name in _CHOICES]
        self.require_same(applying, earlier, "the model in --continue_from")
        names = [*_FIXED_BY_A_MODEL, *_DEFAULTED_BY_A_MODEL]
        if self.replay_batch_size is None:
            names.append("candidates")
        unset: dict[str, Any] = {n: earlier.get(n) for n in names if getattr(self, n) is None}
        return dataclasses.replace(self, **unset)

    def as_flag_file(self) -> str:
        """Flags that repeat the run, in a folder of the reader's choice."""
        settings = self.as_stored() | {"output_dir": None}
        # With another --method after them, these would make that method store as this one does.
        settings |= {n: None for n, x in usual_storage(self.method).items() if settings[n] == x}
        values = {name: shlex.quote(str(v)) for name, v in settings.items() if v is not None}
        return "".join(f"--{name}={value}\n" for name, value in values.items())


DECIDING = {f.name for f in dataclasses.fields(RunConfig) if f.metadata["decides_result"]}
