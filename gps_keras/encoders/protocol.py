"""An encoder from its name, and what any encoder may say of itself.

An encoder is any Keras layer. These attributes are optional:

- `adapts_to_stream` says that its `adapt(images)` should get a frozen learner's first batch.
- `lda_defaults` replaces defaults of `SLDA` and `SLDAPlus`.
- `sees_patches` says that its features are local patterns, with no colour and no depths.
- `is_transformer` says that XLA speeds it up on a CPU.
"""

import os
from collections.abc import Sequence

import keras
import tensorflow as tf

from gps_keras.encoders.names import PATCHES, READING
from gps_keras.encoders.patches import PatchBank
from gps_keras.encoders.pretrained import load_backbone

EncoderName = str | os.PathLike[str]


def named_encoder(
    name: EncoderName,
    image_shape: Sequence[int],
    seed: int = 0,
    scaling: str | None = None,
    outputs: int | None = None,
    reading: int = READING,
) -> keras.Layer:
    """The patch bank, or whatever `load_backbone` makes of the name."""
    if name == PATCHES:
        return PatchBank(seed=seed)
    return load_backbone(name, image_shape, scaling, outputs, reading)


def encoder_outputs(encoder: keras.Layer, inputs: tf.Tensor, training: bool) -> list[tf.Tensor]:
    outputs = tf.nest.flatten(encoder(inputs, training=training))
    return [tf.cast(output, tf.float32) for output in outputs]
