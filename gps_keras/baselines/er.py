"""Experience Replay (Chaudhry et al., 2019)."""

import keras

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws


@keras.saving.register_keras_serializable("gps_keras")
class ER(HeadLearner):
    """Experience replay: minimises the cross-entropy of the stream batch plus a replay batch's.

    Each of the two batches gets its own pass through the network.

    Args:
        encoder: Any Keras model or layer that `Learner` takes. None is the reduced ResNet-18.
        memory: The replay buffer. With `factor=1` it stores whole images.
        max_classes: The number of outputs of the last layer. `with_max_classes` adds more.
        replay_batch_size: The most images that one step replays. The authors' code has 10, and the
            GPS paper gives 100 for every method.
        readout: A classifier to predict with, in place of the last layer.
        class_names: The name of each label, in order.
        seed: Decides the learner's first weights and every random draw.

    Example:
        >>> learner = ER(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        stream_gradient = self.differentiate(lambda: self.objective(stream))
        replay_gradient = self.replay_gradient(self.replay(draws))
        self.descend(stream_gradient.plus(replay_gradient))
