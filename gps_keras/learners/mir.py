"""Maximally Interfered Retrieval (Aljundi et al., 2019)."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.errors import require_count
from gps_keras.learners.er import ER
from gps_keras.learners.gradient import Gradient
from gps_keras.memory.retrieval import best_rows
from gps_keras.networks.losses import row_cross_entropy


@keras.saving.register_keras_serializable("gps_keras")
class MIR(ER):
    """ER that replays the candidates whose loss a step on the stream alone would raise most.

    That trial step is plain SGD at the optimiser's rate, whatever the optimiser. The defaults are
    the reference's 10 of 50: the GPS paper's 100 would leave nothing to choose.

    Args:
        candidates: The size of the random draw that replay is chosen from. The other arguments
            are `HeadLearner`'s.
    """

    def __init__(self, *args: Any, candidates: int = 50, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.candidates = require_count("candidates", candidates)

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(stream))
        pool = self.memory.sample(self.candidates, draws, self.padded)

        def replay() -> Gradient:
            harm = self.rise(lambda: row_cross_entropy(self.logits(pool), pool.labels), gradient)
            chosen = pool.take(*self.choose(harm, pool))
            return self.differentiate(lambda: self.objective(chosen))

        self.descend(gradient.plus(self.if_any(pool, replay)))

    def rise(self, measure: Callable[[], tf.Tensor], gradient: Gradient) -> tf.Tensor:
        """How much a trial step along `gradient` would add to `measure()`."""
        before = measure()
        pairs = zip(self.trainable_variables, gradient.values, strict=True)
        with self.as_if([w.value - self.optimizer.learning_rate * g for w, g in pairs]):
            return measure() - before

    def choose(self, scores: tf.Tensor, pool: Batch) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The rows of `pool` to replay, and their mask."""
        return best_rows(scores, pool.real_rows(), self.replay_batch_size, self.padded)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "candidates": self.candidates}
