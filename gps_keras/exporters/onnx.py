"""The ONNX export."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tf2onnx

from gps_keras.exporters.exportable import Answer, Exportable
from gps_keras.utils.system import available_cores

FORMAT_VERSION = 3


def _erfc(graph: Any, node: Any, name: str, _: Any) -> None:
    """tf2onnx lacks this operation, which a transformer's GELU uses. It is 1 - Erf."""
    terms = graph.make_const(f"{name}/one", np.ones((), "f")), graph.make_node("Erf", node.input)
    node.type = "Sub"
    graph.replace_inputs(node, [term.output[0] for term in terms])


def _reverse(graph: Any, node: Any, name: str, _: Any) -> None:
    """A slice that steps backwards, since OpenCV lacks the operation that tf2onnx would choose."""
    bounds = np.array([[-1, -(2**31), axis, -1] for axis in node.inputs[1].get_tensor_value()]).T
    inputs = [graph.make_const(f"{name}/{n}", each).output[0] for n, each in enumerate(bounds)]
    node.type = "Slice"
    graph.replace_inputs(node, [node.input[0], *inputs])


def write(classifier: Exportable, file: Path, quantize: None) -> None:
    """tf2onnx has no antialiased resize, so the model takes images of the training size only."""
    spec = tf.TensorSpec([None, *classifier.image_shape], tf.uint8, "images")
    function = tf.function(lambda images: classifier.outputs(images), autograph=False)
    own: dict[str, Any] = {"Erfc": (_erfc, []), "ReverseV2": (_reverse, [])}
    model, _ = tf2onnx.convert.from_function(function, [spec], opset=17, custom_op_handlers=own)
    facts = {
        "class_names": json.dumps(list(classifier.class_names)),
        "bicubic": json.dumps(classifier.bicubic),
        "format_version": str(FORMAT_VERSION),
    }
    for key, value in (facts | classifier.tags).items():
        model.metadata_props.add(key=key, value=value)
    file.write_bytes(model.SerializeToString())


def load(file: Path) -> tuple[list[str], Answer]:
    # Checking an export must not report to onnxruntime's maker. It reads this as it starts.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Left to itself, it pins threads to all cores, including those that this process may not use.
    options.intra_op_num_threads = available_cores()
    session = onnxruntime.InferenceSession(file.read_bytes(), options, ["CPUExecutionProvider"])
    names = json.loads(session.get_modelmeta().custom_metadata_map["class_names"])
    outputs = [each.name for each in session.get_outputs()]
    return names, lambda x: dict(zip(outputs, session.run(outputs, {"images": x}), strict=True))
