"""What the baselines that train a softmax or cosine head share, so that none needs another."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.baselines.retrieval import best_rows
from gps_keras.core.batch import Batch, Gradient
from gps_keras.core.buffer import Embed
from gps_keras.core.codec import Codec
from gps_keras.core.draws import Draws
from gps_keras.core.learner import Learner
from gps_keras.core.losses import cross_entropy
from gps_keras.core.readout import Readout
from gps_keras.core.recipe import Recipe
from gps_keras.encoders.heads import dense, embedding, unit_length
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.migrations.learners import seen_class_marks
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.tensors import add_state


@keras.saving.register_keras_serializable("gps_keras")
class HeadReadout(Readout):
    """A copy of the head that the learner trains. With `cosine`, a score is a cosine."""

    def __init__(self, cosine: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.cosine = cosine

    def features(self, outputs: Sequence[tf.Tensor]) -> tf.Tensor:
        vectors = super().features(outputs)
        return unit_length(vectors) if self.cosine else vectors

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "cosine": self.cosine}


class SeenClasses(keras.layers.Layer):
    """Which labels have come in the stream. A learner with no memory has no other record."""

    def __init__(self, classes: int, count: Callable[[], int]) -> None:
        super().__init__(name="seen_classes")
        self._count = count
        self.marks = add_state(self, "marks", (classes,), "int64")
        self.built = True

    def add(self, labels: tf.Tensor) -> None:
        present = tf.reduce_max(tf.one_hot(labels, self.marks.shape[0], dtype=tf.int64), 0)
        self.marks.assign(tf.maximum(self.marks.value, present))

    def load_own_variables(self, store: Any) -> None:
        if len(store.keys()):
            super().load_own_variables(store)
        else:
            # The buffer, which holds the count, loads first.
            self.marks.assign(seen_class_marks(self.marks.shape[0], self._count()))


class HeadLearner(Learner):
    """An encoder and one dense layer, which has an output for every class from the start.

    As in the authors' code, the loss covers the outputs of classes still to come. Unlike most of
    them, predictions leave those out, which cannot change the accuracy at the end.

    Args:
        encoder, memory, max_classes, readout, class_names, seed: As for `ER`.

    Attributes:
        keeps_logits: Whether `learn` returns the field "logits", for the buffer to keep.

    Example:
        docs/methods.md has a whole subclass.
    """

    cosine = keeps_logits = False
    _saved_arguments = (*Learner._saved_arguments, "max_classes")
    _memory_type: type = ReservoirBuffer
    _counts_tasks = False

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        replay_batch_size: int = 10,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(memory, self._memory_type):
            raise InputError(
                f"{type(self).__name__} needs a `memory` of type {self._memory_type.__name__}."
            )
        kwargs.update(replay_batch_size=replay_batch_size, class_names=class_names, seed=seed)
        super().__init__(encoder, memory, readout or HeadReadout(self.cosine), **kwargs)
        outputs = require_count("max_classes", max_classes)
        if memory.max_classes not in (None, outputs):
            raise InputError(f"The buffer has max_classes={memory.max_classes}, not {outputs}.")
        logits = memory.fields.get("logits")
        if self.keeps_logits and (logits is None or logits.shape[1:] != (outputs,)):
            raise InputError(f"The buffer needs fields={{'logits': ({outputs},)}}.")
        generator = np.random.default_rng([seed, 1])
        self.head = dense(self.feature_size, outputs, generator, use_bias=not self.cosine)
        self.seen_classes = SeenClasses(outputs, lambda: int(memory.class_count.numpy()))
        if self._counts_tasks:
            self.tasks_done = self.add_counter("tasks_done")

    @classmethod
    def from_recipe(
        cls, recipe: Recipe, memory: ReservoirBuffer | None = None, **settings: Any
    ) -> Self:
        """The learner of a run, by default on a plain reservoir."""
        fields = {"logits": (recipe.classes,)} if cls.keeps_logits else None
        shape = recipe.buffer, recipe.image_shape, recipe.factor
        memory = memory or ReservoirBuffer(*shape, fields=fields)
        settings.update(replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)
        return cls(memory=memory, max_classes=recipe.classes, **settings)

    @classmethod
    def memoryless(cls, recipe: Recipe) -> Self:
        """The learner of a run that replays nothing."""
        memory = NoMemory(recipe.image_shape)
        return cls(memory=memory, max_classes=recipe.classes, seed=recipe.seed)

    @property
    def max_classes(self) -> int:
        return self.head.units

    def features(self, batch: Batch) -> tf.Tensor:
        """The head's inputs, from one training-mode pass."""
        return embedding(self.encode(batch)[-1])

    def logits(self, batch: Batch) -> tf.Tensor:
        """The head's outputs, from one training-mode pass."""
        return self.head(self.features(batch))

    def objective(self, batch: Batch) -> tf.Tensor:
        """The loss on one batch: the mean cross-entropy, unless a subclass says otherwise."""
        return cross_entropy(self.logits(batch), batch.labels, batch.real_rows())

    def replay_gradient(self, replay: Batch) -> Gradient:
        """The gradient of `objective`, or zeros if there is nothing to replay."""
        return self.if_any(replay, lambda: self.differentiate(lambda: self.objective(replay)))

    def if_any(self, replay: Batch, gradient: Callable[[], Gradient]) -> Gradient:
        """`gradient()` if `replay` has a real row, and otherwise zeros."""
        zeros = [tf.zeros(weight.shape) for weight in self.trainable_variables]
        return self.if_rows(replay, gradient, Gradient(tf.zeros([]), zeros))

    def _step(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws) -> None:
        self.seen_classes.add(labels)
        super()._step(images, labels, draws)

    def _fit_readout(self, classes: int) -> None:
        if not isinstance(self.readout, HeadReadout):
            return super()._fit_readout(classes)
        kernel = self.head.kernel.numpy()
        if self.readout.cosine:
            kernel = kernel / np.maximum(np.linalg.norm(kernel, axis=0), 1e-12)
        bias = np.zeros(self.max_classes, np.float32) if self.cosine else self.head.bias.numpy()
        stored = self.memory.labels.numpy()[: self.memory.exemplars]
        seen = np.union1d(np.flatnonzero(self.seen_classes.marks.numpy()), stored)
        return self.readout.assign(kernel[:, seen], bias[seen], seen, classes)


class InterferenceLearner(HeadLearner):
    """Replays the best of a random draw of `candidates`."""

    _saved_arguments = (*HeadLearner._saved_arguments, "candidates")

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        replay_batch_size: int = 10,
        candidates: int = 50,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        kwargs.update(replay_batch_size=replay_batch_size, readout=readout, class_names=class_names)
        super().__init__(encoder, memory=memory, max_classes=max_classes, seed=seed, **kwargs)
        self.candidates = require_count("candidates", candidates)

    @classmethod
    def from_recipe(cls, recipe: Recipe, *args: Any, **settings: Any) -> Self:
        return super().from_recipe(recipe, *args, candidates=recipe.candidates, **settings)

    def rise(self, measure: Callable[[], tf.Tensor], gradient: Gradient) -> tf.Tensor:
        """How much a trial step along `gradient` would add to `measure()`."""
        before = measure()
        pairs = zip(self.trainable_variables, gradient.values, strict=True)
        with self.as_if([w.value - self.optimizer.learning_rate * g for w, g in pairs]):
            return measure() - before

    def choose(self, scores: tf.Tensor, pool: Batch) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The rows of `pool` to replay, and their mask."""
        return best_rows(scores, pool.real_rows(), self.replay_batch_size, self.padded)


@keras.saving.register_keras_serializable("gps_keras")
class NoMemory(ReservoirBuffer):
    """Stands in for a replay buffer. It stores nothing, and counts the images and the classes.

    Args:
        image_shape, codec: These have the meanings that they have in `ReservoirBuffer`.

    Example:
        >>> NoMemory((32, 32, 3)).budget_bytes
        0
    """

    _saved_arguments = ()
    _smallest_budget = 0

    def __init__(
        self, image_shape: Sequence[int] | None = None, *, codec: Codec | None = None, **kwargs: Any
    ) -> None:
        super().__init__(0, image_shape, 1, codec=codec, **kwargs)

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None, **_: Any
    ) -> None:
        pass
