"""Experience Replay (Chaudhry et al., 2019)."""

import keras

from gps_keras.baselines.common import HeadLearner, from_recipe
from gps_keras.learners.registry import Method, Recipe, register_method
from gps_keras.utils.draws import Draws
from gps_keras.utils.tensors import Batch


@keras.saving.register_keras_serializable("gps_keras")
class ER(HeadLearner):
    """Descends the stream batch's cross-entropy plus a replay batch's, each from its own pass.

    Args:
        encoder: As in `gps_keras.Learner`. None is the reduced ResNet-18.
        memory: A replay buffer, which stores whole images with `factor=1`.
        max_classes: The outputs of the head. `with_max_classes` adds more.
        replay_batch_size: The reference's 10. The GPS paper gives 100 for every method.
        readout: A classifier to predict with, in place of the head.
        class_names: A name for each label.
        seed: Decides the weights that the learner creates, and every draw.

    Example:
        >>> learner = ER(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        stream_gradient = self.differentiate(lambda: self.objective(stream))
        replay_gradient = self.replay_gradient(self.replay(draws))
        self.descend(stream_gradient.plus(replay_gradient))


def build(recipe: Recipe) -> HeadLearner:
    return from_recipe(ER, recipe)


register_method("er", Method(build, replay_batch_size=10, shrinks=False))
register_method("er+gps", Method(build, replay_batch_size=10))
