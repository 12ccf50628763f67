"""The reduced ResNet-18 of the online continual learning literature."""

from collections.abc import Sequence

import keras
import numpy as np

from gps_keras.networks.convolution import Conv3x3
from gps_keras.networks.initializers import fan_in_uniform
from gps_keras.networks.normalization import MapNormalization

_WIDTHS = (20, 40, 80, 160)
_REFERENCE_POOL = 4


def reduced_resnet18(
    input_shape: Sequence[int], seed: int = 0, stages: bool = False
) -> keras.Model:
    """Builds the 20-filter ResNet-18, which has 1,093,140 trainable weights for RGB images.

    The last map is pooled 4x4 and flattened, as in the reference: 160 features at 32 px, 640 at
    64 and 84 px. Beyond 88 px the window grows so that there are still 640; the reference's rule
    would put a head of 62 million weights on 224 px images.

    Args:
        input_shape: (H, W, C). Values are expected from 0 to 1.
        seed: Decides the initial weights.
        stages: Return the maps of stages 2, 3 and 4 instead of the pooled features.
    """
    generator = np.random.default_rng([seed, 0])

    def convolve(maps: keras.KerasTensor, width: int, size: int, stride: int) -> keras.KerasTensor:
        initializer = fan_in_uniform(size * size * maps.shape[-1], generator)
        if stride == 1:
            maps = Conv3x3(width, initializer)(maps)
        else:
            # "same" would pad only the bottom and the right.
            maps = keras.layers.ZeroPadding2D(1)(maps) if size == 3 else maps
            maps = keras.layers.Conv2D(
                width, size, stride, use_bias=False, kernel_initializer=initializer
            )(maps)
        return MapNormalization(momentum=0.9, epsilon=1e-5)(maps)

    def block(maps: keras.KerasTensor, width: int, stride: int) -> keras.KerasTensor:
        branch = convolve(keras.ops.relu(convolve(maps, width, 3, stride)), width, 3, 1)
        return keras.ops.relu(branch + (maps if stride == 1 else convolve(maps, width, 1, stride)))

    images = keras.Input(tuple(input_shape))
    maps = keras.ops.relu(convolve(images, _WIDTHS[0], 3, 1))
    stage_maps = []
    for stage, width in enumerate(_WIDTHS):
        maps = block(block(maps, width, 2 if stage else 1), width, 1)
        stage_maps.append(maps)
    if stages:
        return keras.Model(images, stage_maps[1:], name="reduced_resnet18")
    window = [
        min(side, _REFERENCE_POOL) if side < 3 * _REFERENCE_POOL else side // 2
        for side in maps.shape[1:3]
    ]
    features = keras.layers.Flatten()(keras.layers.AveragePooling2D(window)(maps))
    return keras.Model(images, features, name="reduced_resnet18")
