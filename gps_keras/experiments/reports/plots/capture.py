"""Taking a run's pictures from its learner, at a cost that does not grow with the buffer."""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from sklearn.manifold import TSNE

from gps_keras.core.codec import Codec
from gps_keras.core.draws import Draws
from gps_keras.core.stream_model import StreamModel
from gps_keras.experiments.reports.plots.pictures import FACTORS, Pictures
from gps_keras.gps.buffer import GPSCodec
from gps_keras.gps.sampling import grid_sample

EXAMPLE_CLASSES = 3
IMAGES_PER_EXAMPLE = 16
"""More tiles than this in a mosaic repeat their images."""

_CLASSES, _EXEMPLARS_PER_CLASS = 10, 8
_LARGEST_EXAMPLE, _LARGEST_EXEMPLAR = 112, 64
_FEWEST_POINTS, _MOST_POINTS = 5, 120
_PIXELS_TO_ENCODE = 2**20


def capture(learner: StreamModel, examples: Sequence[np.ndarray]) -> Pictures:
    """Only reads the learner. `examples` has full-size training images, an array a class."""
    exemplars, points = np.zeros((0, 1, 1, 3), np.uint8), np.zeros((0, 2), np.float32)
    if not (memory := learner.replay_buffer()):
        return Pictures({}, {}, exemplars, np.zeros(0, np.int64), points, np.zeros(0, np.int64))
    codec = memory.codec
    labels = memory.labels.numpy()[: memory.exemplars]
    present = np.unique(labels[labels >= 0])
    # Labels are in the order learnt, so this spreads the classes over the tasks.
    chosen = present[np.linspace(0, len(present) - 1, min(_CLASSES, len(present))).astype(int)]
    slots = [np.flatnonzero(labels == label) for label in chosen]

    shown = _first_of_each(slots, _EXEMPLARS_PER_CLASS)
    if len(shown):
        exemplars = _for_display(255 * memory.read(shown), _LARGEST_EXEMPLAR)
    affordable = min(_MOST_POINTS, _PIXELS_TO_ENCODE // math.prod(codec.input_shape[:2]))
    embedded = _first_of_each(slots, max(2, affordable // max(1, len(slots))))
    if len(embedded) >= _FEWEST_POINTS:
        points = _embed(learner.exemplar_features(embedded))

    shrinks = bool(memory.exemplars) and codec.factor > 1
    originals = np.stack([images[0] for images in examples])
    return Pictures(
        stages=_stages(codec, originals, examples) if shrinks else {},
        factors=_factors(originals) if shrinks and type(codec) is GPSCodec else {},
        exemplars=exemplars,
        exemplar_labels=labels[shown],
        points=points,
        point_labels=labels[embedded[: len(points)]],
    )


def _first_of_each(slots: Sequence[np.ndarray], count: int) -> np.ndarray:
    return np.array([slot for each in slots for slot in each[:count]], np.int32)


def _embed(features: np.ndarray) -> np.ndarray:
    if not np.isfinite(features).all() or not np.ptp(features, axis=0).any():
        return np.zeros((0, 2), np.float32)
    # The exact method is as quick for so few points, and its result does not depend on threads.
    perplexity = min(30, (len(features) - 1) / 3)
    tsne = TSNE(perplexity=perplexity, method="exact", init="random", max_iter=500, random_state=0)
    return tsne.fit_transform(features).astype(np.float32)


def _stages(
    codec: Codec, originals: np.ndarray, examples: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    codes = [codec.encode(tf.constant(images), Draws(0)) for images in examples]
    first = tf.stack([each[0] for each in codes])
    if isinstance(codec, GPSCodec):
        tiles = np.stack([np.resize(each, (codec.group_size, *codec.code_shape)) for each in codes])
        mosaic = {"mosaic": 255 * codec.assemble(tiles)} if codec.group_size > 1 else {}
        stages = {"sample": first, **mosaic, "upsampled": 255 * codec.decode(first)}
    else:
        stages = {"input": 255 * codec.view(originals), "decoded": 255 * codec.decode(first)}
    # One scale for all, so that the sample stays smaller than its original.
    scale = min(1, _LARGEST_EXAMPLE / max(originals.shape[1:3]))
    return {
        name: _for_display(images, round(scale * max(images.shape[1:3])))
        for name, images in {"original": originals, **stages}.items()
    }


def _factors(images: np.ndarray) -> dict[int, np.ndarray]:
    return {
        factor: _for_display(grid_sample(images, factor, Draws(0)), _LARGEST_EXAMPLE)
        for factor in FACTORS
        if factor <= min(images.shape[1:3])
    }


def _for_display(images: tf.Tensor | np.ndarray, side: int) -> np.ndarray:
    """Values around 0 to 255 as uint8, averaged down to `side` if they are larger."""
    if max(images.shape[1:3]) > side:
        images = tf.image.resize(images, [max(1, side)] * 2, "area", preserve_aspect_ratio=True)
    return np.clip(np.round(np.nan_to_num(images)), 0, 255).astype(np.uint8)
