"""A frozen model's encoder. It never changes, so it is stored and converted to LiteRT once."""

from __future__ import annotations

import dataclasses
import functools
import json
import threading
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gps_keras.classifier.files import Stored
from gps_keras.encoders.interpreter import ConvertedEncoder, has_litert
from gps_keras.lda.solution import Shrinkage
from gps_keras.storage.record import image_hashes
from gps_keras.utils.errors import ModelError
from gps_keras.utils.forking import PerProcess, require_own_tensorflow
from gps_keras.utils.gpus import usable_gpus
from gps_keras.utils.text import reason

if TYPE_CHECKING:
    from gps_keras.lda.slda import SLDA

_KERAS, _LITERT = "encoder.keras", "encoder.tflite"
_OPENED: weakref.WeakValueDictionary[str, Encoder] = weakref.WeakValueDictionary()


class Encoder:
    """Turns images into feature vectors: by LiteRT on a CPU, and otherwise by Keras.

    Attributes:
        facts: What model.json says of it.
        held: By an image's hash, features that someone still holds. They are not worked out again.
    """

    def __init__(
        self, facts: Mapping[str, Any], files: Mapping[str, Stored], threads: int = 0
    ) -> None:
        self.facts, self._files = dict(facts), dict(files)
        self._threads = threads
        self.held = weakref.WeakValueDictionary[int, np.ndarray]()
        rule = facts["shrinkage"].items()
        self.shrinkage = Shrinkage(**{n: tuple(x) if isinstance(x, list) else x for n, x in rule})  # type: ignore[arg-type]
        self.size: int = sum(self.shrinkage.part_sizes)
        self._lock = PerProcess(threading.RLock)
        self._learner: Any = None
        self._converted: ConvertedEncoder | None = None

    @classmethod
    def of(cls, learner: SLDA) -> Encoder:
        """Takes the learner for its own, and drops what it has learnt."""
        learner.keep_only_the_encoder()
        facts = {
            "shrinkage": dataclasses.asdict(learner.shrinkage_rule()),
            "calibration_size": learner.calibration_size,
            "image_shape": learner.image_shape,
            "precision": learner.precision,
        }
        encoder = cls(facts, {})
        encoder._learner = learner
        return encoder

    @classmethod
    def opened(cls, facts: Mapping[str, Any], files: Mapping[str, Stored]) -> Encoder:
        """A process that reads a folder again goes on with the network that it has loaded."""
        files = {role: files[role] for role in (_KERAS, *{_LITERT}.intersection(files))}
        return _OPENED.setdefault(_key(facts, files), cls(facts, files))

    def features(self, images: np.ndarray) -> np.ndarray:
        if not self.held:
            return self._encoded(images)
        rows = [self.held.get(key) for key in image_hashes(images).tolist()]
        are_new = [row is None for row in rows]
        new = iter(self._encoded(images[are_new]) if any(are_new) else ())
        return np.stack([next(new) if row is None else row for row in rows])

    def _encoded(self, images: np.ndarray) -> np.ndarray:
        with self._lock():
            stored = self._files.get(_LITERT)
            if not self._converted and stored and stored.entry["bytes"] and self._prefers_litert:
                content = stored.read()
                try:
                    self._converted = ConvertedEncoder(content, self._threads)
                except (RuntimeError, ValueError) as error:
                    raise ModelError(f"Cannot load {stored.name}: {reason(error)}.") from error
            if self._converted is None:
                return self.learner().features_on_batch(images)
        try:
            return self._converted(images)
        except (RuntimeError, ValueError) as error:
            raise ModelError(f"The model's encoder fails: {reason(error)}.") from error

    def vectors(self, images: np.ndarray) -> np.ndarray:
        """The features as the statistics take them."""
        features, largest = self.features(images), np.finfo(np.float16).max
        if not np.abs(features).max() <= largest:
            raise ModelError.of(
                "The encoder gives features that are NaN or above {largest:,.0f}. Check its "
                "weights and {--encoder_scaling}.",
                largest=largest,
            )
        return features.astype(np.float16)

    def learner(self) -> SLDA:
        """A learner on this encoder that has learnt nothing. Copy it before changing it."""
        require_own_tensorflow()
        with self._lock():
            if self._learner is None:
                self._learner = self._files[_KERAS].load_learner()
            return self._learner

    def convert(self) -> None:
        """Makes the LiteRT form, if a CPU would use it. It is empty if there can be none."""
        with self._lock():
            if _LITERT not in self._files and self._suits_litert():
                self._files[_LITERT] = Stored.of(_LITERT, self.learner().features_as_litert())

    def files(self) -> dict[str, Stored]:
        with self._lock():
            if _KERAS not in self._files:
                self._files[_KERAS] = Stored.saved_by(_KERAS, self._learner.save_encoder)
            self.convert()
            _OPENED[_key(self.facts, self._files)] = self
            return dict(self._files)

    def is_like(self, other: Encoder) -> bool:
        """Whether both give the same features. Loading rounds some weights, so hashes differ."""
        ours, theirs = (
            (x.size, x.facts["precision"], *x.facts["image_shape"]) for x in (self, other)
        )
        return ours == theirs and bool(
            np.linalg.norm(self._probe - other._probe) <= 1e-3 * np.linalg.norm(self._probe)
        )

    @functools.cached_property
    def _probe(self) -> np.ndarray:
        shape = (1, *self.facts["image_shape"])
        return self.features(np.random.default_rng(0).integers(0, 256, shape, np.uint8))

    def _suits_litert(self) -> bool:
        if self.facts["precision"] != "float32":
            return self.facts["precision"] == "int8"
        return has_litert()

    @functools.cached_property
    def _prefers_litert(self) -> bool:
        return self._suits_litert() and (self.facts["precision"] == "int8" or not _has_gpu())


def _key(facts: Mapping[str, Any], files: Mapping[str, Stored]) -> str:
    return json.dumps([facts, {role: each.entry for role, each in files.items()}], sort_keys=True)


def _has_gpu() -> bool:
    # TensorFlow has the last word, but is started only where it is likely to say yes.
    if not usable_gpus():
        return False
    from gps_keras.utils.tensors import has_gpu

    return has_gpu()
