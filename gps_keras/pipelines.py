"""A guard against a stall in `tf.data`."""

from typing import Any

import tensorflow as tf


def without_autotune(data: Any) -> Any:
    """Turns a data set's autotuning off, unless its owner has chosen. Other inputs pass through.

    In TensorFlow 2.22, closing an iterator waits for the tuning thread to wake, which after a long
    task takes up to a minute.
    """
    if not isinstance(data, tf.data.Dataset) or data.options().autotune.enabled is not None:
        return data
    options = tf.data.Options()
    options.autotune.enabled = False
    return data.with_options(options)
