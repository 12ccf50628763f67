"""The callbacks of every `fit`: refusing a bad batch, and ending the task."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.utils.errors import InputError

_LABEL_LIMIT = 2**20
_FAULTS = (
    "",
    "Labels must be from 0 to {last}. A learner that has a max_classes can be given more room "
    "with learner.with_max_classes(count).",
    "Images must have values from 0 to 255, not scaled ones. Pass them as uint8.",
)


class StreamGuard(keras.callbacks.Callback):
    """Checks shapes while the step is traced, and values while it runs.

    XLA drops assertions, so the step only records a fault, and this callback raises it.
    """

    def __init__(self, image_shape: tuple[int, ...]) -> None:
        super().__init__()
        self._image_shape = image_shape
        self._limit = _LABEL_LIMIT
        self._fault = tf.Variable(0, dtype=tf.int64, trainable=False)

    def unpack(self, data: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the images, with their shape set, and the labels as int64 (N,)."""
        if not isinstance(data, tuple | list) or len(data) < 2 or data[1] is None:
            raise InputError("fit needs batches of (images, labels).")
        images, labels, weights = keras.utils.unpack_x_y_sample_weight(data)
        if weights is not None:
            raise InputError("Sample and class weights are not supported.")
        images, labels = tf.convert_to_tensor(images), tf.convert_to_tensor(labels)
        shape = (None, *self._image_shape)
        if not images.shape.is_compatible_with(shape):
            raise InputError(
                f"The memory needs batches of shape {shape}, "
                f"but got {images.shape}. Resize and batch the images first."
            )
        if not labels.dtype.is_integer or labels.shape[1:].num_elements() not in (1, None):
            raise InputError(
                f"Labels must be one integer an image, but got {labels.dtype.name} {labels.shape}."
            )
        return tf.ensure_shape(images, shape), tf.reshape(tf.cast(labels, tf.int64), [-1])

    def accepts(self, images: tf.Tensor, labels: tf.Tensor, max_classes: int | None) -> tf.Tensor:
        """Whether the batch's values are sound."""
        self._limit = max_classes or _LABEL_LIMIT
        fault = tf.cast(tf.reduce_any((labels < 0) | (labels >= self._limit)), tf.int64)
        if images.dtype != tf.uint8:
            values = tf.cast(images, tf.float32)
            brightest = tf.reduce_max(values)
            in_range = tf.reduce_all((values > -0.5) & (values < 255.5))
            sound = in_range & ((brightest > 1) | (brightest == 0))
            fault = tf.where(sound, fault, tf.constant(2, tf.int64))
        # With steps_per_execution, a sound batch must not hide an earlier fault.
        self._fault.assign(tf.maximum(self._fault, fault))
        return fault == 0

    def on_train_begin(self, logs: Any = None) -> None:
        self._fault.assign(0)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if fault := int(self._fault.numpy()):
            raise InputError(_FAULTS[fault].format(last=self._limit - 1))


class TaskEnd(keras.callbacks.Callback):
    """Calls `end_task` once a `fit`, before the last epoch's tests and checkpoints.

    A `fit` that ends on an exception leaves the task open, so that it can be resumed.
    """

    def on_train_begin(self, logs: Any = None) -> None:
        self._open = False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._open = True
        if epoch + 1 == self.params["epochs"]:
            self.on_train_end()

    def on_train_end(self, logs: Any = None) -> None:
        if self._open:
            self._open = False
            self.model.end_task()
