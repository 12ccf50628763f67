"""The reduced ResNet-18 of the online continual learning literature."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.encoders.conv_norm import ConvNorm
from gps_keras.encoders.cpu.training import train_on_cpu
from gps_keras.utils.tensors import has_gpu

NAME = "reduced_resnet18"

_WIDTHS = (20, 40, 80, 160)
_BLOCKS_PER_STAGE = 2
_REFERENCE_POOL = 4


@keras.saving.register_keras_serializable("gps_keras")
class ResNetTrunk(keras.layers.Layer):
    """The stem and the residual blocks. Returns a list of the maps of the last `outputs` stages.

    A mixed-precision policy applies in training alone, so that tests and exports are float32.
    """

    def __init__(self, outputs: int = 1, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        self.outputs, self.seed = outputs, seed
        last = len(_WIDTHS) * _BLOCKS_PER_STAGE
        self._depths = tuple(range(last, 0, -_BLOCKS_PER_STAGE))[:outputs][::-1]

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        generator = np.random.default_rng([self.seed, 0])

        def unit(inputs: Any, width: int, size: int, stride: int) -> ConvNorm:
            return ConvNorm(inputs, width, size, stride, generator, dtype=self.dtype_policy)

        self.stem = unit(input_shape[-1], _WIDTHS[0], 3, 1)
        widths = [_WIDTHS[0], *(width for width in _WIDTHS for _ in range(_BLOCKS_PER_STAGE))]
        # Each block is its two convolutions, and then its shortcut's if it halves the map.
        self.blocks = [
            [unit(inputs, width, 3, width // inputs), unit(width, width, 3, 1)]
            + ([unit(inputs, width, 1, 2)] if width > inputs else [])
            for inputs, width in itertools.pairwise(widths)
        ]

    def call(self, images: tf.Tensor, training: bool | None = None) -> list[tf.Tensor]:
        images = tf.cast(images, self.compute_dtype if training else tf.float32)
        units = [self.stem, *itertools.chain(*self.blocks)]
        if training and _suits_cpu_pass(images) and all(unit.is_plain for unit in units):
            return train_on_cpu(self.stem, self.blocks, images, self._depths)
        maps = [tf.nn.relu(self.stem(images, training=training))]
        for first, second, *shortcut in self.blocks:
            branch = second(tf.nn.relu(first(maps[-1], training=training)), training=training)
            skip = shortcut[0](maps[-1], training=training) if shortcut else maps[-1]
            maps.append(tf.nn.relu(branch + skip))
        return [maps[depth] for depth in self._depths]

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> list[tuple[Any, ...]]:
        count, *sides, _ = input_shape
        return [
            (count, *(side and math.ceil(side / 2**stage) for side in sides), width)
            for stage, width in enumerate(_WIDTHS)
        ][-self.outputs :]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "outputs": self.outputs, "seed": self.seed}


def _suits_cpu_pass(images: tf.Tensor) -> bool:
    # On a GPU, cuDNN and XLA choose for themselves.
    suits = images.dtype in (tf.float32, tf.bfloat16) and images.shape[1:].is_fully_defined()
    return suits and not has_gpu()


def reduced_resnet18(
    input_shape: Sequence[int], seed: int = 0, stages: bool = False
) -> keras.Model:
    """Builds the 20-filter ResNet-18, which has 1,093,140 trainable weights for RGB images.

    The last map is pooled 4x4 and flattened, as in SCR's code. That gives 160 features at 32 px,
    and 640 at 64 and 84 px. Beyond 88 px the pooling window grows, so that there are still 640.

    Args:
        input_shape: The height, width and channels of the images, whose values run from 0 to 1.
        seed: Decides the first weights.
        stages: Whether to return the maps of stages 2, 3 and 4 in place of the pooled features.
    """
    images = keras.Input(tuple(input_shape))
    stage_maps = ResNetTrunk(3 if stages else 1, seed)(images)
    if stages:
        return keras.Model(images, stage_maps, name=NAME)
    (maps,) = stage_maps
    window = [
        min(side, _REFERENCE_POOL) if side < 3 * _REFERENCE_POOL else side // 2
        for side in maps.shape[1:3]
    ]
    pooled = keras.layers.AveragePooling2D(window, dtype="float32")(maps)
    features = keras.layers.Flatten(dtype="float32")(pooled)
    return keras.Model(images, features, name=NAME)
