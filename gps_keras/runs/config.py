"""The settings of a run. Each field is a flag of `main`."""

import dataclasses
import math
import shlex
from typing import Any

from gps_keras.networks.encoder_names import FROM_SCRATCH, SCALINGS
from gps_keras.runs.methods import built_in_methods, find_method
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import format_method_args, parse_method_args

PRECISIONS = ("float32", "mixed_float16", "mixed_bfloat16", "int8")


def _setting(kind: type, default: Any, help: str, **metadata: Any) -> Any:
    """`since` is the first format that has the setting."""
    usual = {"minimum": 1, "decides_result": True, "since": 1}
    metadata = {**usual, **metadata, "kind": kind, "help": help}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class RunConfig:
    """None stands for a default that depends on the data, the method or an earlier run.

    Settings that only say where the data is do not count as deciding the result: the data's
    fingerprint stands in for them, so that a run can move to another machine.
    """

    dataset: str = _setting(
        str,
        "demo",
        "cifar100, tiny_imagenet, mini_imagenet, imagenet100, tfds:NAME, or the path of an image "
        "folder, its archive or its table of labels. Default: demo, 5,000 digits.",
        decides_result=False,
    )
    data_dir: str | None = _setting(
        str,
        None,
        "Where named data sets are looked for, downloaded and cached. Default: your cache folder.",
        decides_result=False,
    )
    method: str | None = _setting(
        str, None, f"One of {', '.join(built_in_methods())}. Default: gps."
    )
    method_args: str | None = _setting(
        str, None, "The method's own hyperparameters, as name=value,...", since=2
    )
    encoder: str | None = _setting(
        str,
        None,
        "resnet18 (from scratch), dinov2_small, resnet18_imagenet, another KerasHub preset, "
        "a .keras file, or patches. Default: resnet18, or dinov2_small for slda and slda_plus.",
        since=2,
    )
    encoder_scaling: str | None = _setting(
        str,
        None,
        f"The pixel values that --encoder takes, if it does not say: {', '.join(SCALINGS)}.",
        since=2,
    )
    flip: bool | None = _setting(
        bool, None, "--noflip uses no mirror image, for classes that differ in handedness.", since=2
    )
    plugin: str | None = _setting(
        str, None, "A .py file or a module that registers a method.", decides_result=False
    )
    buffer: int | None = _setting(
        int, None, "K, the replay buffer's size in full-size images. Default: one per class."
    )
    factor: int | None = _setting(
        int, None, "f, by which each side of a stored image is shrunk. Default: 2."
    )
    tasks: int | None = _setting(
        int, None, "The number of tasks. Default: the paper's, else up to 10 classes per task."
    )
    first_task_classes: int | None = _setting(
        int,
        None,
        "Classes in a larger first task. The rest are spread over the other tasks.",
        since=2,
    )
    batch_size: int | None = _setting(
        int,
        None,
        "Stream images per step. Default: 10; 64 for slda and slda_plus, and 128 for iid.",
    )
    replay_batch_size: int | None = _setting(
        int, None, "The most replay images in a step. Default: the method's own, 100 for gps."
    )
    candidates: int | None = _setting(
        int, None, "For mir and dvc: images to choose the replay from. Default: 5 x the replay."
    )
    epochs: int | None = _setting(int, None, "For iid: passes over the pooled data. Default: 50.")
    learning_rate: float | None = _setting(
        float,
        None,
        "The optimiser's rate. Default: 0.1, or 0.002 for gps_plus. A pretrained --encoder has "
        "no default.",
    )
    image_size: int | None = _setting(
        int,
        None,
        "Stretch images to this side. Default: 224 for a pretrained --encoder, else the data's.",
    )
    max_classes: int | None = _setting(int, None, "Use only the first classes, by sorted name.")
    max_per_class: int | None = _setting(
        int, None, "Use at most this many training images per class."
    )
    class_list: str | None = _setting(
        str, None, "A text file that names the classes to use, one per line.", decides_result=False
    )
    shuffle_classes: bool = _setting(
        bool, True, "Draw the class order from the seed. --noshuffle_classes goes by sorted name."
    )
    class_order: str | None = _setting(
        str,
        None,
        "The classes in the order to learn them, by name or by their place in sorted order from 0: "
        "separated by commas, or in a text file.",
        since=2,
    )
    class_folders: str | None = _setting(
        str,
        None,
        "top or innermost: which of nested folders are the classes. Default: top.",
        decides_result=False,
    )
    label_column: str | None = _setting(
        str,
        None,
        "The heading or number of a table's column of classes. Default: found by its heading.",
        decides_result=False,
    )
    image_column: str | None = _setting(
        str,
        None,
        "The heading or number of a table's column of images. Default: the one that names them.",
        decides_result=False,
        since=3,
    )
    group_folders: bool = _setting(
        bool,
        False,
        "Keep each sub-folder of a class, such as one video's frames, on one side of a split.",
        since=3,
    )
    holdout: float = _setting(
        float,
        0.0,
        "For tuning: hold this share of each class's training images out, and test on them.",
    )
    skip_unreadable: bool = _setting(
        bool,
        False,
        "Leave out image files that cannot be read. Default: list them and stop.",
        decides_result=False,
    )
    seed: int = _setting(
        int, 0, "Decides class order, stream order, weights and every draw. Default: 0.", minimum=0
    )
    xla: str = _setting(
        str,
        "auto",
        "Whether XLA compiles the step: auto, on or off. Default: auto, which is on for a GPU or a "
        "frozen transformer.",
        decides_result=False,
    )
    precision: str | None = _setting(
        str,
        None,
        "What the encoder computes in: float32, mixed_bfloat16, mixed_float16 for resnet18, or "
        "int8 for a frozen encoder. Default: float32.",
    )
    output_dir: str | None = _setting(
        str,
        None,
        "The run folder. Default: under runs/, named from the settings.",
        decides_result=False,
    )
    continue_from: str | None = _setting(
        str,
        None,
        "A finished run or a model folder. Its model goes on learning, in a new run folder.",
        decides_result=False,
    )
    test_dataset: str | None = _setting(
        str,
        None,
        "With --continue_from: labelled images of earlier classes, scored before and after.",
        decides_result=False,
    )
    checkpoint_seconds: int = _setting(
        int,
        180,
        "The seconds between checkpoints within a task. Default: 180.",
        minimum=0,
        decides_result=False,
    )
    litert: bool = _setting(
        bool, False, "Also write model.tflite. Works on a finished run too.", decides_result=False
    )
    quantize: str | None = _setting(
        str,
        None,
        "float16 or int8: also write a smaller LiteRT model, and compare it with the live one.",
        decides_result=False,
    )

    def __post_init__(self) -> None:
        if self.buffer == 0:
            raise InputError("--buffer=0 is too small for one mosaic or exemplar. Use 1 or more.")
        for field in dataclasses.fields(self):
            value, flag = getattr(self, field.name), f"--{field.name}"
            if value is not None and field.metadata["kind"] is int:
                require_count(flag, value, field.metadata["minimum"])
            if isinstance(value, str) and (not value or "\n" in value or "\r" in value):
                raise InputError(f"{flag} is empty or holds a line break. Give it a plain value.")
        object.__setattr__(
            self, "method_args", format_method_args(parse_method_args(self.method_args))
        )
        if self.method and not self.plugin:
            find_method(self.method)
        if self.test_dataset and not self.continue_from:
            raise InputError("--test_dataset is for --continue_from. Use evaluate to score a run.")
        if self.quantize not in (None, "float16", "int8"):
            raise InputError(f"--quantize must be float16 or int8, but is {self.quantize!r}.")
        if self.xla not in ("auto", "on", "off"):
            raise InputError(f"--xla must be auto, on or off, but is {self.xla!r}.")
        if self.precision not in (None, *PRECISIONS):
            raise InputError(
                f"--precision must be one of {', '.join(PRECISIONS)}, but is {self.precision!r}."
            )
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise InputError(f"--learning_rate must be above 0, but is {self.learning_rate}.")
        if not 0 <= self.holdout < 1:
            raise InputError(f"--holdout must be at least 0 and below 1, but is {self.holdout}.")

    def deciding(self) -> dict[str, Any]:
        """The settings that must stay the same for a run to resume.

        A later format's setting counts only if it is used, so earlier folders keep their names.
        """
        fields = [field for field in dataclasses.fields(self) if field.name in DECIDING]
        unused = {2: (None, True, FROM_SCRATCH), 3: (None, False)}
        used = [
            field
            for field in fields
            if field.metadata["since"] < 2
            or repr(getattr(self, field.name)) not in map(repr, unused[field.metadata["since"]])
        ]
        return {field.name: getattr(self, field.name) for field in used}

    def as_flag_file(self) -> str:
        """Flags that repeat the run, in a folder of the reader's choice."""
        settings = dataclasses.asdict(dataclasses.replace(self, output_dir=None))
        values = {name: shlex.quote(str(v)) for name, v in settings.items() if v is not None}
        return "".join(f"--{name}={value}\n" for name, value in values.items())


# How data is read. `load_dataset` takes each under the same name.
READING = (
    "data_dir",
    "class_list",
    "class_folders",
    "label_column",
    "image_column",
    "group_folders",
    "skip_unreadable",
)
DECIDING = {f.name for f in dataclasses.fields(RunConfig) if f.metadata["decides_result"]}
