"""The memory of a method that keeps no images."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from gps_keras.draws import Draws
from gps_keras.memory.codec import Codec
from gps_keras.memory.reservoir import Embed, ReservoirBuffer


@keras.saving.register_keras_serializable("gps_keras")
class NoMemory(ReservoirBuffer):
    """Has no slots. It only knows the images' shape, and counts the images and the classes."""

    _smallest_budget = 0

    def __init__(
        self, image_shape: Sequence[int] | None = None, *, codec: Codec | None = None, **kwargs: Any
    ) -> None:
        super().__init__(0, image_shape, 1, codec=codec, **kwargs)

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None
    ) -> None:
        pass

    def get_config(self) -> dict[str, Any]:
        return {name: value for name, value in super().get_config().items() if name != "budget"}
