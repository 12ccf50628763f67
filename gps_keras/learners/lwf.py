"""Learning without Forgetting (Li and Hoiem, 2017)."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.head_learner import HeadLearner
from gps_keras.networks.losses import cross_entropy, distillation_loss
from gps_keras.sizes import size_in_bytes


@keras.saving.register_keras_serializable("gps_keras")
class LwF(HeadLearner):
    """In task t, weighs the cross-entropy by 1/t and gives the rest to matching a teacher.

    The teacher is the network as it ended the last task. As in the reference, it normalises with
    the current batch's statistics, and all outputs are matched, not only the old classes'.

    Args:
        temperature: Softens both networks' outputs. The other arguments are `HeadLearner`'s.
    """

    def __init__(self, *args: Any, temperature: float = 2.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.temperature = temperature
        self.tasks_done = self.add_counter("tasks_done")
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

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "temperature": self.temperature}

    def _copy_to_teacher(self) -> None:
        for copy, weight in zip(self.teacher, self.trainable_variables, strict=True):
            copy.assign(weight)
