"""The export for MediaPipe's ImageClassifier: a LiteRT model with one output, and metadata."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
import tensorflow as tf

from gps_keras.exporters import litert
from gps_keras.exporters.exportable import Exportable
from gps_keras.utils.errors import InputError

load = litert.load

_SMALLEST_SIDE = 448
_LABELS = "labels.txt"
# Flatbuffer tables, by the field numbers and enums of LiteRT's metadata_schema.fbs and schema.fbs.
_RGB_INPUT = {0: "images", 3: {0: 2, 1: {0: 1}}}
_LABELLED_OUTPUT = {0: "probabilities", 6: [{0: _LABELS, 2: 2}]}
_METADATA = {3: [{2: [_RGB_INPUT], 3: [_LABELLED_OUTPUT]}], 7: "1.0.0"}
_MODEL_FIELDS, _BUFFERS, _ENTRIES, _SCHEMA_VERSION = 8, 4, 6, 3


def adapted(classifier: Exportable) -> Exportable:
    """MediaPipe resizes without antialiasing, so the model takes larger images and shrinks them."""
    height, width, channels = classifier.image_shape
    if channels != 3:
        raise InputError("MediaPipe gives RGB images, and this model takes others. Use litert.")
    cell = math.ceil(_SMALLEST_SIDE / 4 / max(height, width))

    def outputs(images: tf.Tensor) -> dict[str, tf.Tensor]:
        pixels = tf.cast(images, tf.float32)
        pixels = tf.nn.avg_pool2d(pixels, cell, cell, "SAME")
        # These averages together have the width of the data readers' triangular filter.
        pixels = sum(tf.nn.avg_pool2d(pixels, window, 1, "SAME") for window in (3, 5)) / 2
        shares = classifier.outputs(tf.nn.avg_pool2d(pixels, 4, 4, "SAME"))["probabilities"]
        if np.ptp(classifier.costs):
            # The only output must also decide the label, so it takes the costs in.
            shares *= np.float32(classifier.costs)
            shares /= tf.reduce_sum(shares, 1, keepdims=True)
        return {"probabilities": shares}

    shape = (4 * cell * height, 4 * cell * width, 3)
    return dataclasses.replace(classifier, outputs=outputs, image_shape=shape)


def write(classifier: Exportable, file: Path, quantize: str | None) -> None:
    model = litert.convert(classifier.outputs, classifier.image_shape, quantize)
    labels = "".join(f"{name}\n" for name in classifier.class_names)
    litert.pack(file, _with_metadata(model), classifier, {_LABELS: labels})


class _Written(int):
    """The offset of something that a flatbuffer builder already holds."""


def _with_metadata(model: bytes) -> bytes:
    """Puts a new root table before the model's bytes, which stay as they are and where they are."""
    metadata = flatbuffers.Builder()
    metadata.Finish(_build(metadata, _METADATA), b"M001")
    builder = flatbuffers.Builder(len(model) + 2**20)
    builder.Prep(64, len(model))  # The weights keep their alignment.
    start = builder.CreateByteVector(model) - 4
    old = flatbuffers.Table(model, int.from_bytes(model[:4], "little"))
    root: dict[int, Any] = {0: _SCHEMA_VERSION}
    for field in range(1, _MODEL_FIELDS):
        if place := old.Offset(4 + 2 * field):
            root[field] = _Written(start - old.Indirect(old.Pos + place))
            if field in (_BUFFERS, _ENTRIES):
                items = (old.Vector(place) + 4 * n for n in range(old.VectorLen(place)))
                root[field] = [_Written(start - old.Indirect(item)) for item in items]
    root[_ENTRIES].append({0: "TFLITE_METADATA", 1: len(root[_BUFFERS])})
    root[_BUFFERS].append({0: bytes(metadata.Output())})
    builder.Finish(_build(builder, root), b"TFL3")
    return bytes(builder.Output())


def _build(builder: flatbuffers.Builder, value: Any) -> int:
    """Writes text, bytes, a list of tables, or a table from field numbers to these or to ints."""
    if isinstance(value, int):
        return value
    if isinstance(value, str | bytes):
        return _Written(builder.CreateString(value))
    if isinstance(value, list):
        items = [_build(builder, each) for each in value]
        builder.StartVector(4, len(items), 4)
        for item in reversed(items):
            builder.PrependUOffsetTRelative(item)
        return _Written(builder.EndVector())
    fields = {field: _build(builder, each) for field, each in value.items()}
    builder.StartObject(max(fields) + 1)
    for field, each in fields.items():
        if isinstance(each, _Written):
            builder.PrependUOffsetTRelativeSlot(field, each, 0)
        else:
            # Flatbuffers are little-endian, so this also serves a field of one byte.
            builder.PrependUint32Slot(field, each, 0)
    return _Written(builder.EndObject())
