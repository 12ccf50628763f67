"""What programs and files of version 0.1 expect of `SLDA`, which was then a `Learner`."""

from typing import Any

import numpy as np

from gps_keras.learners.learner import Learner
from gps_keras.memory.reservoir import NoMemory

_BUFFER_VARIABLES = 4


@Learner.register
class OnceALearner:
    """Answers as a `Learner` with an empty buffer. Nothing in this package asks it to."""

    replay_batch_size = 1
    replay, encode, exemplar_features = Learner.replay, Learner.encode, Learner.exemplar_features
    differentiate, descend = Learner.differentiate, Learner.descend
    add_shadows, as_if = Learner.add_shadows, Learner.as_if

    def __getattr__(self: Any, name: str) -> Any:
        # A property would be stored with the model.
        if name != "memory":
            return self.__getattribute__(name)
        memory = NoMemory(self.image_shape)
        memory.seen.assign(self.statistics.counts.numpy().sum())
        memory.class_count.assign(self._label_count())
        return memory

    @staticmethod
    def _released_arguments(kwargs: dict[str, Any]) -> tuple[int, ...] | None:
        """Takes the buffer's arguments out, and returns the image shape that they held."""
        kwargs.pop("replay_batch_size", None)
        memory = kwargs.pop("memory", None)
        return memory and memory.codec.image_shape

    @staticmethod
    def _released_checkpoint(values: list[np.ndarray]) -> list[np.ndarray]:
        """Without the buffer's variables, which format 2 has. Only the first two are empty."""
        start = next((n for n, each in enumerate(values) if not each.size), len(values))
        return values[:start] + values[start + _BUFFER_VARIABLES :]
