"""Maximally Interfered Retrieval (Aljundi et al., 2019)."""

import keras

from gps_keras.baselines.common import InterferenceLearner
from gps_keras.core.batch import Batch, Gradient
from gps_keras.core.draws import Draws
from gps_keras.core.losses import row_cross_entropy


@keras.saving.register_keras_serializable("gps_keras")
class MIR(InterferenceLearner):
    """ER that replays the candidates whose loss would rise most after a step on the stream alone.

    That trial step is plain SGD at the optimiser's rate, whatever the optimiser. By default it
    replays 10 of 50 candidates, as the authors' code does. The GPS paper's 100 would leave nothing
    to choose.

    Args:
        encoder, memory, max_classes, replay_batch_size, readout, class_names, seed: These have the
            meanings that they have in `ER`.
        candidates: The size of the random draw that the replay batch is chosen from.

    Example:
        >>> learner = MIR(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(stream))
        pool = self.memory.sample(self.candidates, draws, self.padded)

        def replay() -> Gradient:
            harm = self.rise(lambda: row_cross_entropy(self.logits(pool), pool.labels), gradient)
            chosen = pool.take(*self.choose(harm, pool))
            return self.differentiate(lambda: self.objective(chosen))

        self.descend(gradient.plus(self.if_any(pool, replay)))
