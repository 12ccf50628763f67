"""Losses, as pure functions. Rows outside `mask` change neither the value nor the gradient."""

import tensorflow as tf

from gps_keras.encoders.heads import unit_length

# Finite, so that a weight of zero removes it without making a NaN.
EXCLUDED = -1e9


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """The softmax cross-entropy of logits (N, classes), as a mean over the real rows."""
    return masked_mean(row_cross_entropy(logits, labels), mask)


def row_cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """The softmax cross-entropy (N,) of logits (N, classes)."""
    return -tf.reduce_sum(tf.nn.log_softmax(logits) * tf.one_hot(labels, logits.shape[1]), 1)


def cosine_cross_entropy(
    features: tf.Tensor,
    proxies: tf.Tensor,
    labels: tf.Tensor,
    mask: tf.Tensor,
    temperature: float,
    once_a_class: bool = True,
) -> tf.Tensor:
    """Cross-entropy on the cosines to one proxy a class, among the classes in the batch.

    Args:
        features: (N, d).
        proxies: (classes, d). Those of absent classes get no gradient.
        labels: (N,), rows of `proxies`.
        mask: bool (N,), the real rows.
        temperature: Divides the cosines.
        once_a_class: Otherwise a proxy counts once for each row of its class, as in PCR.
    """
    # Column j is the proxy of row j's class, so the cost does not grow with the class count.
    cosines = tf.matmul(
        unit_length(tf.cast(features, tf.float32)),
        unit_length(tf.gather(proxies, labels)),
        transpose_b=True,
    )
    logits = cosines / temperature
    if once_a_class:
        copies = tf.reduce_sum(tf.cast((labels[:, None] == labels) & mask, tf.float32), 1)
        logits -= tf.math.log(tf.maximum(copies, 1))
    normaliser = tf.reduce_logsumexp(tf.where(mask, logits, EXCLUDED), 1)
    return masked_mean(normaliser - tf.linalg.diag_part(cosines) / temperature, mask)


def masked_mean(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """The mean of `values` (N,) over the real rows, or 0 if there is none."""
    count = tf.reduce_sum(tf.cast(mask, tf.float32))
    return tf.reduce_sum(tf.where(mask, values, 0.0)) / tf.maximum(count, 1)
