"""The calibrated classifier in TensorFlow operations, for the exports."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from gps_keras.core.confidence import LinearClassifier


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
    cosines = tf.matmul(last, one * centres, transpose_b=True)
    fits = scores / np.float32(calibration.usual_scores)
    cosine, fit = (tf.minimum(tf.reduce_max(each, 1), 1) for each in (cosines, fits))
    novelty = 1 - (1 - calibration.score_weight) * cosine - calibration.score_weight * fit
    gaps = scores - tf.reduce_max(scores, 1, True)
    return {
        "scores": scores + classifier.cost_bias,
        "probabilities": tf.nn.softmax(gaps / calibration.temperature),
        "novelty": novelty,
        "known": novelty <= calibration.threshold,
    }
