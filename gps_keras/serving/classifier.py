"""What an export needs of a learner, and the resizing rule in TensorFlow operations."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from gps_keras.networks import NEVER
from gps_keras.networks.confidence import LinearClassifier
from gps_keras.utils.errors import InputError

Answer = Callable[[np.ndarray], dict[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Classifier:
    """A function from images of `image_shape` to named outputs, and the variables that it reads."""

    outputs: Callable[[tf.Tensor], dict[str, tf.Tensor]]
    variables: Sequence[tf.Variable]
    class_names: Sequence[str]
    image_shape: tuple[int, ...]
    bicubic: bool

    def error_of(self, answer: Answer) -> float:
        """How far an export's outputs are off on a few patterns, as a share of the largest."""
        colours = np.random.default_rng(0).uniform(0, 255, (3, 5, 5, self.image_shape[2]))
        images = tf.cast(tf.image.resize(colours, self.image_shape[:2]), tf.uint8)
        found, wanted, errors = answer(images.numpy()), self.outputs(images), []
        # Probabilities magnify rounding, so they are compared only where there is nothing else.
        for name in ("scores", "novelty") if "scores" in wanted else wanted:
            got, expected = (np.reshape(each[name], (len(colours), -1)) for each in (found, wanted))
            got, expected = (each[:, expected[0] > NEVER / 2] for each in (got, expected))
            errors.append(np.abs(got - expected).max(1).mean() / max(np.abs(expected).max(), 1))
        return float(np.max(errors))


def matrices_of(classifier: LinearClassifier) -> list[tf.Variable]:
    """The kernel and the centres, a row per class. Saving copies a constant dozens of times."""
    matrices = classifier.kernel.T, classifier.calibration.centres
    return [tf.Variable(each.astype(np.float32), trainable=False) for each in matrices]


def answer_in_graph(
    classifier: LinearClassifier, matrices: Sequence[tf.Variable], features: tf.Tensor
) -> dict[str, tf.Tensor]:
    """`LinearClassifier.answer` in TensorFlow operations."""
    # LiteRT rounds every constant matrix to int8, which the classifier's large, cancelling weights
    # do not survive. Times a 1 that is known only at run time, a matrix is no longer constant.
    one = tf.cast(tf.shape(features)[0] >= 0, tf.float32)
    calibration, (kernel, centres) = classifier.calibration, matrices
    scores = tf.matmul(features, one * kernel, transpose_b=True) + classifier.bias
    last = tf.math.l2_normalize(features[:, -calibration.centres.shape[1] :], -1)
    novelty = 1 - tf.reduce_max(tf.matmul(last, one * centres, transpose_b=True), 1)
    gaps = scores - tf.reduce_max(scores, 1, True)
    return {
        "scores": scores,
        "probabilities": tf.nn.softmax(gaps / calibration.temperature),
        "novelty": novelty,
        "known": novelty <= calibration.threshold,
    }


def two_or_more(images: tf.Tensor) -> tf.Tensor:
    """Pads a batch of fewer than two images with black ones.

    oneDNN's convolution gives an empty batch the wrong shape, and with AVX2 takes two hundred
    times as long for one image as for two.
    """
    missing = tf.maximum(2 - tf.shape(images)[0], 0)
    filled = tf.pad(images, [[0, missing], [0, 0], [0, 0], [0, 0]])
    return tf.ensure_shape(filled, [None, *images.shape[1:]])


def resize(images: tf.Tensor, shape: tuple[int, ...], bicubic: bool = False) -> tf.Tensor:
    """Stretches images to `shape` as the data readers do, keeping their dtype."""
    if not images.shape.is_compatible_with((None, None, None, shape[-1])):
        raise InputError(f"Expected images of shape (N, H, W, {shape[-1]}), got {images.shape}.")
    if images.shape[1:].as_list() == list(shape):
        return images

    def stretched(method: str) -> tf.Tensor:
        # Pillow resizes the width first, and rounds after each direction.
        resized = images
        for size in ([tf.shape(images)[1], shape[1]], shape[:2]):
            resized = tf.floor(tf.image.resize(resized, size, method, antialias=True) + 0.5)
            resized = tf.clip_by_value(resized, 0, 255)
        return tf.ensure_shape(tf.cast(resized, images.dtype), (None, *shape))

    if not bicubic:
        return stretched("bilinear")
    enlarges = tf.reduce_all(tf.shape(images)[1:3] <= shape[:2])
    return tf.cond(enlarges, lambda: stretched("bicubic"), lambda: stretched("bilinear"))
