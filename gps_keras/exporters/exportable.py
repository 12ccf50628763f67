"""What an export needs of a learner, and the resizing rule in TensorFlow operations."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from gps_keras.utils.arrays import NEVER
from gps_keras.utils.errors import InputError
from gps_keras.utils.gpu_precision import true_float32

Answer = Callable[[np.ndarray], dict[str, np.ndarray]]

_PYTHON_CALLS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


@dataclasses.dataclass(frozen=True)
class Exportable:
    """A function from images of `image_shape` to named outputs, and each class's cost.

    Only the export of a model has a `revision`, and not that of a learner.
    """

    outputs: Callable[[tf.Tensor], dict[str, tf.Tensor]]
    class_names: Sequence[str]
    image_shape: tuple[int, ...]
    bicubic: bool
    costs: np.ndarray | float = 1.0
    revision: str = ""

    @property
    def tags(self) -> dict[str, str]:
        """What an export says of itself beside its classes and its format's version."""
        return {"revision": self.revision} if self.revision else {}

    @true_float32()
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

    def remedy(self) -> str | None:
        """For an export that has failed, if the graph has something that formats lack."""
        # The tracing itself may be what failed.
        with contextlib.suppress(Exception):
            spec = tf.TensorSpec([None, *self.image_shape], tf.uint8)
            graph = tf.function(self.outputs, autograph=False).get_concrete_function(spec).graph
            if calls_python(graph):
                return "Replace its tf.py_function or tf.numpy_function by TensorFlow operations."
            types = {each.type for node in _nodes(graph) for each in node.attr.values()}
            for half in (tf.bfloat16, tf.float16):
                if half.as_datatype_enum in types:
                    return (
                        f"The encoder computes in {half.name}, as under mixed precision. "
                        "Build it in float32, or export a saved_model."
                    )
        return None


def calls_python(graph: tf.Graph) -> bool:
    """Such a graph can be saved, but runs only in the process that made it."""
    return any(node.op in _PYTHON_CALLS for node in _nodes(graph))


def _nodes(graph: tf.Graph) -> list[tf.compat.v1.NodeDef]:
    whole = graph.as_graph_def()
    return [*whole.node, *(node for each in whole.library.function for node in each.node_def)]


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
