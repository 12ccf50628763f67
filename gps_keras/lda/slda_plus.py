"""slda_plus, this project's own method for a frozen encoder. docs/methods.md explains it."""

from collections.abc import Iterable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.buffer import DEFAULT_MAX_CLASSES
from gps_keras.encoders.heads import embedding, pooled_to, unit_length
from gps_keras.encoders.patches import PatchBank
from gps_keras.encoders.protocol import EncoderName, encoder_outputs
from gps_keras.lda.slda import SLDA, with_encoder_defaults
from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.tensors import add_state

_GRID = 4


@keras.saving.register_keras_serializable("gps_keras")
class SLDAPlus(SLDA):
    """`SLDA` on several depths of the encoder, a grid of an early one, and local image patterns.

    The last layer has dropped the colour, texture and position that tell many classes apart, so
    this learner adds other parts to the feature vector. Each part is scaled to the same variance
    within classes, and then multiplied by its weight. It scores by a cosine that is corrected for
    each class's number of images, so that a small class is not swallowed by a large one.

    Args:
        encoder: Anything that `SLDA` takes. It should return a list of maps, as the result of
            `load_backbone` does.
        image_shape, max_classes, few_image_shrinkage, mirror, calibration_size, class_names, seed:
            These have the meanings that they have in `SLDA`.
        shrinkage: The multiple of the mean variance that is added to the covariance's diagonal. It
            is higher than in `SLDA`, because there are ten times as many features.
        last_weight: The weight of the last features. It is multiplied by 1 + 5/n, where n is the
            median number of images per class.
        grid_weight: The weight of the grid, whose many features would otherwise outvote the rest.
        grid_channels: The number of random directions on which each cell of the grid is projected.
        patch_weight: The weight of the local patterns.
        patch_filters: The number of local patterns, each of which gives 8 features. 0 leaves them
            out.

    Example:
        >>> learner = SLDAPlus(reduced_resnet18((32, 32, 3), stages=True), (32, 32, 3))
    """

    hyperparameters = (
        *SLDA.hyperparameters,
        "last_weight",
        "grid_weight",
        "grid_channels",
        "patch_weight",
        "patch_filters",
    )
    cosine = True

    @with_encoder_defaults
    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None = None,
        image_shape: Sequence[int] = (224, 224, 3),
        *,
        max_classes: int = DEFAULT_MAX_CLASSES,
        shrinkage: float = 0.5,
        few_image_shrinkage: float = 0.0,
        last_weight: float = 1.5,
        grid_weight: float = 0.5,
        grid_channels: int = 96,
        patch_weight: float = 0.7,
        patch_filters: int = 128,
        mirror: bool = False,
        calibration_size: int = 500,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        self.last_weight = require_number("last_weight", last_weight, 1e-3)
        self.grid_weight = require_number("grid_weight", grid_weight, 1e-3)
        self.grid_channels = require_count("grid_channels", grid_channels)
        self.patch_weight = require_number("patch_weight", patch_weight, 1e-3)
        self.patch_filters = require_count("patch_filters", patch_filters, 0)
        kwargs.update(mirror=mirror, calibration_size=calibration_size, class_names=class_names)
        kwargs.update(shrinkage=shrinkage, few_image_shrinkage=few_image_shrinkage, seed=seed)
        super().__init__(encoder, image_shape, max_classes=max_classes, **kwargs)

    def _build_parts(self) -> tuple[tuple[int, ...], tuple[float, ...]]:
        shape = self.encoder_shape
        self._on_patches = getattr(self.encoder, "sees_patches", False)
        self.patches: Any = None
        self.directions: Any = None
        if self.patch_filters and not self._on_patches:
            # Not adapted to the stream, so that its order does not matter.
            self.patches = PatchBank(self.patch_filters, self.seed, cells=2, blur=0)
            self.patches.build((None, *shape))
        outputs = [tf.zeros(each) for each in self.output_shapes]
        if (early := _early_map(outputs)) is not None:
            channels = early.shape[-1]
            noise = np.random.default_rng([self.seed, 5]).normal(size=(channels, channels))
            directions = np.linalg.qr(noise)[0][:, : self.grid_channels]
            self.directions = add_state(self, "directions", directions.shape)
            self.directions.assign(directions)
        parts = self._parts(tf.zeros((1, *shape)), outputs)
        return tuple(part.shape[1] for part, _ in parts), tuple(weight for _, weight in parts)

    def _parts(self, inputs: tf.Tensor, outputs: list[tf.Tensor]) -> list[tuple[tf.Tensor, float]]:
        """Each part of the feature vector, with its weight."""

        def flat(maps: tf.Tensor) -> tf.Tensor:
            return tf.reshape(maps, [-1, maps.shape[1:].num_elements()])

        if self._on_patches:
            # Patches have lost their mean colour, so the grid is of the image itself.
            return [
                (flat(pooled_to(inputs, _GRID)), self.last_weight),
                (outputs[0], self.last_weight),
            ]
        parts = [(unit_length(embedding(output)), 1.0) for output in outputs[:-1]]
        if (early := _early_map(outputs)) is not None:
            cells = pooled_to(early, min(_GRID, *early.shape[1:3]))
            cells -= tf.reduce_mean(cells, [1, 2], keepdims=True)
            projected = tf.tensordot(cells, self.directions.value, 1)
            parts.append((unit_length(flat(projected)), self.grid_weight))
        if self.patches:
            parts.append((self.patches(inputs), self.patch_weight))
        return [*parts, (unit_length(embedding(outputs[-1])), self.last_weight)]

    def _feature_vectors(self, inputs: tf.Tensor) -> tf.Tensor:
        parts = self._parts(inputs, encoder_outputs(self.encoder, inputs, training=False))
        return tf.concat([part for part, _ in parts], 1)

    def _feature_variables(self) -> list[keras.Variable]:
        own = [] if self.directions is None else [self.directions]
        return [*self.encoder.variables, *own, *(self.patches.variables if self.patches else [])]


def _early_map(outputs: list[tf.Tensor]) -> tf.Tensor | None:
    """The first map that has at least half the channels of the middle one, if there is any.

    That is a transformer's first, and a convolutional network's at about an eighth of the side.
    """
    maps = [each for each in outputs if each.shape.rank == 4]
    wide = (each for each in maps if 2 * each.shape[-1] >= maps[len(maps) // 2].shape[-1])
    return next(wide, None)
