"""Adversarial Shapley value Experience Replay (Shim et al., 2021), in its mean variant."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.errors import InputError
from gps_keras.learners.head_learner import HeadLearner
from gps_keras.memory.aser import ASERBuffer
from gps_keras.memory.retrieval import EMPTY, best_rows, draw_groups, ranks_within_classes
from gps_keras.memory.shapley import mean_value


@keras.saving.register_keras_serializable("gps_keras")
class ASER(HeadLearner):
    """Replays the images that best stand for the memory and most oppose the stream batch.

    Replay is random until the memory has overflowed. The update is one cross-entropy over replay
    and stream joined. As in the reference, each also gets a pass of its own beforehand, which only
    moves the normalisation averages.

    Where no class has images to spare for the second draw, the reference's scores are NaN. Here
    that term counts as 0. With fewer candidates than neighbours, the Shapley values stay exact.

    The arguments are `HeadLearner`'s. The memory must be an `ASERBuffer`.
    """

    memory: ASERBuffer

    def __init__(self, *args: Any, memory: ASERBuffer, **kwargs: Any) -> None:
        if not isinstance(memory, ASERBuffer):
            raise InputError("ASER needs an ASERBuffer as its memory.")
        super().__init__(*args, memory=memory, **kwargs)

    def learn(self, stream: Batch, draws: Draws) -> None:
        self.encode(stream)
        replay = self.retrieve(stream, draws)

        def pass_replay() -> None:
            self.encode(replay)

        tf.cond(replay.has_rows(), pass_replay, lambda: None)
        self.descend(self.differentiate(lambda: self.objective(replay.join(stream))))

    def retrieve(self, stream: Batch, draws: Draws) -> Batch:
        memory = self.memory
        stored = tf.convert_to_tensor(memory.labels.value)
        groups, real = draw_groups(stored, memory.slots, memory.codec.group_size, draws)
        labels = tf.where(real, tf.gather(stored, groups[:, 0]), EMPTY)
        luck, per_class = draws.uniform(real.shape), int(memory.per_class)
        draw = ranks_within_classes(labels, draws) // per_class

        def by_value() -> tuple[tf.Tensor, tf.Tensor]:
            limit = per_class * self.max_classes
            picks = [best_rows(luck, real & (draw == n), limit, self.padded) for n in (0, 1)]
            sets = [memory.assemble(tf.gather(groups, rows), mask) for rows, mask in picks]
            candidates, allies, arriving = self._embedded([*sets, stream])
            values = mean_value(allies, candidates, memory.neighbours)
            values -= mean_value(arriving, candidates, memory.neighbours)
            scores = tf.math.unsorted_segment_sum(values, picks[0][0], real.shape[0])
            return tf.ensure_shape(scores, real.shape), real & (draw == 0)

        scores, eligible = tf.cond(memory.seen.value > memory.slots, by_value, lambda: (luck, real))
        rows, mask = best_rows(scores, eligible, self.replay_batch_size, self.padded)
        return memory.assemble(tf.gather(groups, rows), mask)

    def _embedded(self, batches: list[Batch]) -> list[Batch]:
        """Swaps images for features in one pass, since oneDNN fails on an empty batch."""
        features = self.embed(tf.concat([batch.images for batch in batches], 0))
        parts = tf.split(features, [tf.size(batch.labels) for batch in batches])
        return [batch._replace(images=part) for batch, part in zip(batches, parts, strict=True)]
