"""The SavedModel export."""

from pathlib import Path

import tensorflow as tf

from gps_keras.exporters.decoding import decode
from gps_keras.exporters.exportable import Answer, Exportable, calls_python, resize, two_or_more
from gps_keras.utils.gpu_precision import true_float32

FORMAT_VERSION = 2


def write(classifier: Exportable, folder: Path, quantize: None) -> None:
    """Writes the signatures `serving_default`, `serving_bytes`, `serve` and `classes`."""
    shape = classifier.image_shape

    def signature(*inputs: tf.TensorSpec) -> tf.types.experimental.PolymorphicFunction:
        return tf.function(input_signature=inputs, autograph=False)

    @signature(tf.TensorSpec([None, *shape], tf.float32))
    def classify(images: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = classifier.outputs(two_or_more(images))
        outputs["label"] = tf.gather(classifier.class_names, tf.argmax(outputs["scores"], 1))
        return {name: value[: tf.shape(images)[0]] for name, value in outputs.items()}

    def any_size(dtype: tf.DType) -> tf.TensorSpec:
        return tf.TensorSpec([None, None, None, shape[-1]], dtype, "images")

    def answer(images: tf.Tensor) -> dict[str, tf.Tensor]:
        return classify(tf.cast(resize(images, shape, classifier.bicubic), tf.float32))

    @tf.function(autograph=False)
    def serve(images: tf.Tensor) -> tf.Tensor:
        """The endpoint of any Keras export, which gives what calling the model gives."""
        return answer(tf.clip_by_value(tf.cast(images, tf.float32), 0, 255))["scores"]

    @signature(tf.TensorSpec([None], tf.string, "image_bytes"))
    def from_bytes(image_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        images = tf.map_fn(
            lambda encoded: resize(decode(encoded, shape[-1])[None], shape, classifier.bicubic)[0],
            image_bytes,
            fn_output_signature=tf.TensorSpec(shape, tf.uint8),
        )
        return answer(images)

    @signature()
    def classes() -> dict[str, tf.Tensor]:
        facts = {"class_names": classifier.class_names, "format_version": FORMAT_VERSION}
        return {name: tf.constant(value) for name, value in (facts | classifier.tags).items()}

    if calls_python((traced := classify.get_concrete_function()).graph):
        raise ValueError("the encoder calls Python, so no other process could run it")
    serve.get_concrete_function(any_size(tf.uint8))
    signatures = {
        "serving_default": signature(any_size(tf.uint8))(answer),
        "serve": serve.get_concrete_function(any_size(tf.float32)),
        "classes": classes,
    }
    if shape[-1] in (1, 3):
        signatures["serving_bytes"] = from_bytes
    # Only what the module holds is saved, which keeps the buffer's images out.
    module = tf.Module()
    module.weights, module.serve = list(traced.variables), serve
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(module, str(folder), signatures, options)


def load(folder: Path) -> tuple[list[str], Answer]:
    signatures = tf.saved_model.load(folder).signatures
    names = [name.decode() for name in signatures["classes"]()["class_names"].numpy()]
    serve = true_float32()(signatures["serving_default"])
    return names, lambda images: {name: x.numpy() for name, x in serve(images=images).items()}
