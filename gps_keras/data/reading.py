"""How a data set is read, as the commands and `ImageClassifier` take it."""

import dataclasses
from typing import Any

from gps_keras.data.load import load_dataset
from gps_keras.data.source import ImageSet
from gps_keras.utils.options import Options, option


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(Options):
    """`load_dataset` takes each under the same name.

    Most only say where the images are, so the data's fingerprint stands in for them in a run.
    """

    data_dir: str | None = option(
        "Where named data sets are looked for, downloaded and cached. Default: your cache folder.",
        decides_result=False,
    )
    class_list: str | None = option(
        "A text file that names the classes to use, one per line.", decides_result=False
    )

    class_folders: str | None = option(
        "top or innermost: which of nested folders are the classes. Default: top.",
        decides_result=False,
    )

    label_column: str | None = option(
        "The heading or number of a table's column of classes. Default: found by its heading.",
        decides_result=False,
    )
    image_column: str | None = option(
        "The heading or number of a table's column of images. Default: the one that names them.",
        decides_result=False,
    )
    group_folders: bool = option(
        "Keep each sub-folder of a class, such as one video's frames, on one side of a split.",
        default=False,
    )
    skip_unreadable: bool = option(
        "Leave out image files that cannot be read. Default: list them and stop.",
        default=False,
        decides_result=False,
    )

    def load(self, dataset: str, **arguments: Any) -> ImageSet:
        """`arguments` are the others of `load_dataset`."""
        return load_dataset(dataset, **{x: getattr(self, x) for x in Reading.names()}, **arguments)
