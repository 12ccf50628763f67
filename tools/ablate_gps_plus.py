"""Takes each piece out of gps_plus in turn, and prints the accuracy at the end of the stream.

Usage: python tools/ablate_gps_plus.py --dataset=cifar20.zip --seeds=0,1

The number of tasks and the budget are main's defaults: for 20 classes, 5 tasks and K = 20.
"""

import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf
from absl import app, flags

from gps_keras import BalancedBuffer, DCTCodec, GPSPlus, ReservoirBuffer
from gps_keras.core.augmentation import Augmentation
from gps_keras.core.batch import Batch
from gps_keras.core.codec import Codec, cell_means
from gps_keras.core.draws import Draws
from gps_keras.data.stream import batches
from gps_keras.encoders.heads import embedding
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import Plan, make_plan
from gps_keras.experiments.runs.training import training_batches
from gps_keras.gps.ncm import NCMReadout
from gps_keras.gps.scr import projection_head, supcon_loss
from gps_keras.gps_plus.learner import LDAReadout
from gps_keras.lda.cosine import CosineDiscriminant


class PlainThumbnails(Codec):
    """Cell means at a byte a value."""

    def __init__(self, image_shape: Sequence[int], factor: int = 2) -> None:
        super().__init__(image_shape, factor)
        self.code_shape = self.input_shape = self.thumbnail_shape

    def view(self, images: tf.Tensor) -> tf.Tensor:
        return cell_means(super().view(images), self.factor)

    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        return tf.cast(tf.round(255 * self.view(images)), tf.uint8)

    def decode(self, codes: tf.Tensor) -> tf.Tensor:
        return super().view(codes)


class CleanStream(DCTCodec):
    training_view = Codec.training_view


class Unbalanced(BalancedBuffer):
    choose_slots = ReservoirBuffer.choose_slots


class LastStageOnly(GPSPlus):
    def supervised(self, outputs: list[tf.Tensor]) -> list[tf.Tensor]:
        return super().supervised(outputs[-1:])


class WithSupCon(GPSPlus):
    cross_entropy_weight = 1.0

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.projection = projection_head(self.feature_size, 128, self.seed)

    def objective(self, outputs: list[tf.Tensor], batch: Batch) -> tf.Tensor:
        projections = self.projection(embedding(outputs[-1]))
        contrastive = supcon_loss(projections, batch.labels, batch.real_rows(), 0.07)
        return contrastive + self.cross_entropy_weight * super().objective(outputs, batch)


class SupConOnly(WithSupCon):
    cross_entropy_weight = 0.0


class StronglyAugmented(GPSPlus):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.augment = Augmentation()


class UnmirroredLDA(LDAReadout):
    mirrors = False


class CosineLDA(LDAReadout):
    solver = CosineDiscriminant


VARIANTS: dict[str, dict[str, Any]] = {
    "whole": {},
    "no_codec": {"codec": PlainThumbnails},
    "clean_stream": {"codec": CleanStream},
    "unbalanced": {"buffer": Unbalanced},
    "last_stage_loss_only": {"learner": LastStageOnly},
    "supcon_instead": {"learner": SupConOnly},
    "supcon_beside": {"learner": WithSupCon},
    "sgd": {"optimizer": lambda: keras.optimizers.SGD(0.1)},
    "strong_augmentation": {"learner": StronglyAugmented},
    # A quarter of the rate on four times the pixels keeps a code's size.
    "full_size": {"codec": lambda shape: DCTCodec(shape, 1, DCTCodec(shape).bits_per_pixel / 4)},
}
# A read-out plays no part in training, so these reuse the whole method's network and memory.
READOUTS = {"ncm": NCMReadout, "no_mirror": UnmirroredLDA, "cosine": CosineLDA}

_DATASET = flags.DEFINE_string("dataset", None, "As for main.", required=True)
_REPLAY = flags.DEFINE_integer("replay_batch_size", 20, "As for main.")
_HOLDOUT = flags.DEFINE_float("holdout", 0.0, "As for main.")
_SEEDS = flags.DEFINE_list("seeds", ["0"], "Seeds to run.")
_VARIANTS = flags.DEFINE_list("variants", list(VARIANTS), "Variants to run.")


def measure(name: str, plan: Plan) -> Iterator[tuple[str, float]]:
    parts, recipe = VARIANTS[name], plan.recipe
    codec = parts.get("codec", DCTCodec)(recipe.image_shape)
    memory = parts.get("buffer", BalancedBuffer)(recipe.buffer, codec=codec)
    learner = parts.get("learner", GPSPlus)(
        memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed, flip=True
    )
    learner.compile(optimizer=parts.get("optimizer", GPSPlus.default_optimizer)())
    for task in plan.tasks:
        learner.fit(training_batches(plan, task), verbose=0)
    yield name, accuracy(learner, plan)
    if name == "whole":
        for readout_name, readout in READOUTS.items():
            twin = GPSPlus(learner.encoder, memory=memory, readout=readout(), flip=True)
            twin.compile()
            yield readout_name, accuracy(twin, plan)


def accuracy(learner: GPSPlus, plan: Plan) -> float:
    tests = [batches(t.test.images, t.test.rows, t.test.labels, 100) for t in plan.tasks]
    return statistics.fmean(learner.evaluate(test, verbose=0) for test in tests)


def main(_: Sequence[str]) -> None:
    for seed in map(int, _SEEDS.value):
        config = RunConfig(
            _DATASET.value, replay_batch_size=_REPLAY.value, holdout=_HOLDOUT.value, seed=seed
        )
        plan = make_plan(config)
        for variant in _VARIANTS.value:
            for name, value in measure(variant, plan):
                print(f"seed {seed}  {name:<22}{value:.1%}", flush=True)


if __name__ == "__main__":
    app.run(main)
