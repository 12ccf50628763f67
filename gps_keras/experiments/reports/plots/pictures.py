"""The images and points that a run keeps for its figures, and their file."""

import dataclasses
import zipfile
import zlib
from pathlib import Path
from typing import Self

import numpy as np

from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError, require_version

FORMAT_VERSION = 1

PICTURES = "pictures.npz"
FACTORS = (1, 2, 4, 7)
STAGES = {
    "original": "Original",
    "sample": "Thumbnail",
    "mosaic": "Mosaic",
    "upsampled": "Upsampled",
    "input": "Network input",
    "decoded": "As stored",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Pictures:
    """Images are uint8 (N, H, W, 3), and labels index the run's classes. Any part may be empty.

    Attributes:
        stages: The same training images at each of some `STAGES`.
        factors: Those images, sampled at each of the `FACTORS` that fits them.
        exemplars: A few stored images of a few classes.
        points: (N, 2), the t-SNE of those classes' features.
    """

    stages: dict[str, np.ndarray]
    factors: dict[int, np.ndarray]
    exemplars: np.ndarray
    exemplar_labels: np.ndarray
    points: np.ndarray
    point_labels: np.ndarray

    def save(self, file: Path) -> None:
        arrays = {
            "format_version": np.array(FORMAT_VERSION),
            **{f"stage_{name}": images for name, images in self.stages.items()},
            **{f"factor_{factor}": images for factor, images in self.factors.items()},
            **{name: getattr(self, name) for name in _PLAIN},
        }
        with replacing(file) as scratch:
            np.savez_compressed(scratch, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, file: Path, classes: int) -> Self:
        """Raises InputError unless `file` holds pictures of a run with that many classes."""
        damaged = InputError(f"{file.name} is damaged.")
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                require_version(file.name, stored["format_version"].item(), FORMAT_VERSION)
                pictures = cls(
                    {name: stored[key] for name in STAGES if (key := f"stage_{name}") in stored},
                    {f: stored[key] for f in FACTORS if (key := f"factor_{f}") in stored},
                    *(stored[name] for name in _PLAIN),
                )
            fits = pictures._fits(classes)
        except InputError:
            raise
        except _UNREADABLE as error:
            raise damaged from error
        if not fits:
            raise damaged
        return pictures

    def _fits(self, classes: int) -> bool:
        images = [*self.stages.values(), *self.factors.values(), self.exemplars]
        return (
            all(each.dtype == np.uint8 and each.shape[3:] == (3,) for each in images)
            and self.exemplar_labels.shape == self.exemplars.shape[:1]
            and self.points.shape == (len(self.point_labels), 2)
            and {*self.exemplar_labels, *self.point_labels} <= set(range(classes))
        )


_PLAIN = ("exemplars", "exemplar_labels", "points", "point_labels")
_UNREADABLE = (EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile, zlib.error)
