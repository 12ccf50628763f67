"""slda_plus, this project's own method for a frozen encoder. docs/slda.md measures it."""

from collections.abc import Iterable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.learners.classifying import encoder_outputs
from gps_keras.learners.registry import Method, Recipe, register_method
from gps_keras.learners.slda import SLDA, frozen_settings
from gps_keras.memory.balanced import DEFAULT_MAX_CLASSES
from gps_keras.networks.heads import embedding, pooled_to, unit_length
from gps_keras.networks.patches import PatchBank
from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.tensors import add_state

_GRID = 4
# With this many images a class the last features count double: the other parts need examples.
_FEW_IMAGES = 5


@keras.saving.register_keras_serializable("gps_keras")
class SLDAPlus(SLDA):
    """`SLDA` on several depths of the encoder, a grid of an early one, and local image patterns.

    The last layer has dropped the colour, texture and position that tell many classes apart. Each
    part is scaled to one variance within classes, and then weighted. The defaults were chosen on
    held-out images of three data sets.

    Args:
        encoder: As in `SLDA`. It should return a list of maps, as `load_backbone`'s do.
        image_shape, max_classes, few_image_shrinkage, mirror, calibration_size, class_names, seed:
            As in `SLDA`.
        shrinkage: As in `SLDA`, but higher, for there are ten times the features.
        last_weight: Of the last features, given many images. They are the most telling part.
        grid_weight: Of the grid, whose many features would otherwise outvote the rest.
        grid_channels: Random directions on which each cell is projected, to keep the grid small.
        patch_weight: Of the local patterns.
        patch_filters: The size of their bank, at 8 features a filter. 0 leaves them out.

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

    def __init__(
        self,
        encoder: keras.Layer | None = None,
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

    def _build_parts(self) -> list[int]:
        shape = self.memory.codec.input_shape
        self.patches: Any = None
        self.directions: Any = None
        if self.patch_filters and not isinstance(self.encoder, PatchBank):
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
        self._part_weights = tuple(weight for _, weight in parts)
        return [part.shape[1] for part, _ in parts]

    def _parts(self, inputs: tf.Tensor, outputs: list[tf.Tensor]) -> list[tuple[tf.Tensor, float]]:
        """Each part of the feature vector, with its weight."""

        def flat(maps: tf.Tensor) -> tf.Tensor:
            return tf.reshape(maps, [-1, maps.shape[1:].num_elements()])

        if isinstance(self.encoder, PatchBank):
            # Patches have lost their mean colour, so the grid is of the image itself.
            return [
                (flat(pooled_to(inputs, _GRID)), self.last_weight),
                (outputs[0], self.last_weight),
            ]
        parts = [(unit_length(embedding(output)), 1.0) for output in outputs[:-1]]
        if (early := _early_map(outputs)) is not None:
            cells = pooled_to(early, min(_GRID, *early.shape[1:3]))
            cells -= tf.reduce_mean(cells, [1, 2], keepdims=True)
            parts.append(
                (unit_length(flat(tf.tensordot(cells, self.directions.value, 1))), self.grid_weight)
            )
        if self.patches:
            parts.append((self.patches(inputs), self.patch_weight))
        return [*parts, (unit_length(embedding(outputs[-1])), self.last_weight)]

    def _feature_vectors(self, inputs: tf.Tensor) -> tf.Tensor:
        parts = self._parts(inputs, encoder_outputs(self.encoder, inputs, training=False))
        return tf.concat([part for part, _ in parts], 1)

    def _feature_variables(self) -> list[keras.Variable]:
        own = [] if self.directions is None else [self.directions]
        return [*self.encoder.variables, *own, *(self.patches.variables if self.patches else [])]

    def _feature_scales(self, variances: np.ndarray, means: np.ndarray) -> np.ndarray:
        counts, weights = self.statistics.counts.numpy(), np.array(self._part_weights)
        weights[-1] *= 1 + _FEW_IMAGES / np.median(counts[counts > 0])
        # A little of the variance between classes stands in where there is none within them.
        spreads = np.split(variances + 1e-3 * means.var(0), np.cumsum(self.part_sizes)[:-1])
        return np.repeat(
            weights / np.sqrt([each.mean() + 1e-12 for each in spreads]), self.part_sizes
        )


def _early_map(outputs: list[tf.Tensor]) -> tf.Tensor | None:
    """The first map that has at least half the channels of the middle one, if there is any.

    That is a transformer's first, and a convolutional network's at about an eighth of the side.
    """
    maps = [each for each in outputs if each.shape.rank == 4]
    wide = (each for each in maps if 2 * each.shape[-1] >= maps[len(maps) // 2].shape[-1])
    return next(wide, None)


def build(recipe: Recipe) -> SLDAPlus:
    return SLDAPlus(image_shape=recipe.image_shape, **frozen_settings(recipe))


register_method(
    "slda_plus", Method(build, replay_batch_size=None, shrinks=False, batch_size=64, frozen=True)
)
