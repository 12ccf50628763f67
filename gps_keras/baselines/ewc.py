"""EWC++, the online form of Elastic Weight Consolidation (Chaudhry et al., 2018)."""

from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from gps_keras.core.readout import Readout
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.tensors import size_in_bytes


@keras.saving.register_keras_serializable("gps_keras")
class EWC(HeadLearner):
    """Adds a penalty for moving the weights that were important to earlier tasks.

    A weight's importance is a running mean of its squared gradients, scaled to run from 0 to 1
    after each task. As in the authors' code, these are gradients of the whole loss, including the
    penalty.

    Args:
        encoder, memory, max_classes, readout, class_names, seed: These have the meanings that they
            have in `ER`.
        strength: λ, the weight of the penalty. The default is stable up to a learning rate of 1.
            The authors' code has 0 in one place, which is fine-tuning, and 100 in another, which
            overflows.
        interval: The number of steps between updates of the running mean.
        fisher_rate: The weight of the newest values in the running mean.

    Example:
        >>> learner = EWC(memory=NoMemory((32, 32, 3)), max_classes=10)
    """

    hyperparameters = ("strength", "interval", "fisher_rate")

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        strength: float = 1.0,
        interval: int = 50,
        fisher_rate: float = 0.9,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        kwargs.update(readout=readout, class_names=class_names)
        super().__init__(encoder, memory=memory, max_classes=max_classes, seed=seed, **kwargs)
        self.strength = require_number("strength", strength)
        self.interval = require_count("interval", interval)
        self.fisher_rate = require_number("fisher_rate", fisher_rate, 0, 1)
        self.task_steps = self.add_counter("task_steps")
        self.squares = self.add_shadows("squares")
        self.fisher = self.add_shadows("fisher")
        self.importance = self.add_shadows("importance")
        self.anchors = self.add_shadows("anchors")

    @property
    def extra_state_bytes(self) -> int:
        own = [*self.squares, *self.fisher, *self.importance, *self.anchors]
        return super().extra_state_bytes + size_in_bytes(own)

    def learn(self, stream: Batch, draws: Draws) -> None:
        self.task_steps.assign_add(1)
        tf.cond(self.task_steps.value % self.interval == 0, self._update_fisher, lambda: None)
        gradient = self.differentiate(lambda: self.objective(stream) + self.penalty())
        for total, value in zip(self.squares, gradient.values, strict=True):
            # In float16 a step may overflow, and the optimiser then skips it.
            total.assign_add(tf.where(tf.math.is_finite(value), tf.square(value), 0.0))
        self.descend(gradient)

    def penalty(self) -> tf.Tensor:
        terms = zip(self.trainable_variables, self.anchors, self.importance, strict=True)
        return self.strength * tf.add_n(
            [tf.reduce_sum(g.value * tf.square(w.value - anchor.value)) for w, anchor, g in terms]
        )

    def end_task(self) -> None:
        super().end_task()
        self.task_steps.assign(0)
        fisher = [values.numpy() for values in self.fisher]
        low, high = min(f.min() for f in fisher), max(f.max() for f in fisher)
        for importance, values in zip(self.importance, fisher, strict=True):
            importance.assign((values - low) / (high - low + 1e-32))
        for anchor, weight in zip(self.anchors, self.trainable_variables, strict=True):
            anchor.assign(weight)

    def _update_fisher(self) -> None:
        for fisher, total in zip(self.fisher, self.squares, strict=True):
            fisher.assign_add(self.fisher_rate * (total.value / self.interval - fisher.value))
            total.assign(tf.zeros(total.shape))
