"""Learning without Forgetting (Li and Hoiem, 2017)."""

from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from gps_keras.core.losses import cross_entropy
from gps_keras.core.readout import Readout
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.utils.errors import require_number
from gps_keras.utils.tensors import size_in_bytes


@keras.saving.register_keras_serializable("gps_keras")
class LwF(HeadLearner):
    """In task t, minimises cross-entropy / t + (1 - 1/t) * the loss of matching a teacher.

    The teacher is the network as it was at the end of the last task. As in the authors' code, the
    teacher normalises with the current batch's statistics, and all outputs are matched, not only
    those of the old classes.

    Args:
        encoder, memory, max_classes, readout, class_names, seed: These have the meanings that they
            have in `ER`.
        temperature: Both networks' logits are divided by this before they are matched.

    Example:
        >>> learner = LwF(memory=NoMemory((32, 32, 3)), max_classes=10)
    """

    hyperparameters = ("temperature",)
    _counts_tasks = True

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        temperature: float = 2.0,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        kwargs.update(readout=readout, class_names=class_names)
        super().__init__(encoder, memory=memory, max_classes=max_classes, seed=seed, **kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)
        self.teacher = self.add_shadows("teacher")
        # Outputs that `with_max_classes` adds then start the same in both networks.
        self._copy_to_teacher()

    @property
    def extra_state_bytes(self) -> int:
        return super().extra_state_bytes + size_in_bytes(self.teacher)

    def learn(self, stream: Batch, draws: Draws) -> None:
        with self.as_if([tf.convert_to_tensor(weight.value) for weight in self.teacher]):
            taught = self.logits(stream)
        share = 1 / tf.cast(self.tasks_done.value + 1, tf.float32)

        def objective() -> tf.Tensor:
            logits = self.logits(stream)
            new = cross_entropy(logits, stream.labels, stream.real_rows())
            return share * new + (1 - share) * distillation_loss(logits, taught, self.temperature)

        self.descend(self.differentiate(objective))

    def end_task(self) -> None:
        super().end_task()
        self.tasks_done.assign_add(1)
        self._copy_to_teacher()

    def _copy_to_teacher(self) -> None:
        for copy, weight in zip(self.teacher, self.trainable_variables, strict=True):
            copy.assign(weight)


def distillation_loss(logits: tf.Tensor, teacher: tf.Tensor, temperature: float) -> tf.Tensor:
    """The cross-entropy to the teacher's softened outputs, times T² (Hinton et al., 2015)."""
    matched = tf.nn.softmax(teacher / temperature) * tf.nn.log_softmax(logits / temperature)
    return -(temperature**2) * tf.reduce_mean(tf.reduce_sum(matched, 1))
