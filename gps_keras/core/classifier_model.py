"""What every learner has: an image shape, class names, an encoder, a classifier and its export."""

import abc
import dataclasses
import os
import weakref
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.confidence import Calibration, LinearClassifier
from gps_keras.core.graph_answers import answer_in_graph, matrices_of
from gps_keras.core.readout import Readout
from gps_keras.encoders.backbones import Backbone
from gps_keras.encoders.heads import embedding
from gps_keras.encoders.pretrained import require_unit_range
from gps_keras.encoders.protocol import EncoderName, encoder_outputs
from gps_keras.exporters.exportable import Exportable, resize, two_or_more
from gps_keras.exporters.formats import export, require_exportable
from gps_keras.utils.errors import InputError, require_count, require_version
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.notes import note
from gps_keras.utils.stored_state import built_layer
from gps_keras.utils.tensors import checksum, graph_of, require_supported_setup

FORMAT_VERSION = 4

_PIXELS_PER_INFERENCE_BATCH = 2**17
# A stored learner has learnt from what its encoder made of values from 0 to 1, so it must open.
_stored_encoders = weakref.WeakSet[keras.Layer]()


@dataclasses.dataclass
class Fitted:
    """What has been derived from one state of a learner. `sources` is that state's checksum."""

    sources: int | None = None
    exemplar_features: np.ndarray | None = None
    classifier: LinearClassifier | None = None


class ClassifierModel(keras.Model, abc.ABC):
    """Scores images by an encoder and a linear classifier, which a subclass knows how to fit.

    `image_shape` is that of a full-size image, and `encoder_shape` what the encoder gets of it.
    `Learner` explains the other arguments.
    """

    hyperparameters: tuple[str, ...] = ()
    _saved_arguments: tuple[str, ...] = ("seed",)
    """Arguments that are saved as `hyperparameters` are, but that --method_args cannot set."""
    frozen = False
    keeps_only_statistics = False
    """Whether a model can hold all that it learns as LDA's statistics, and edit those in NumPy."""
    encoder: Any

    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None,
        readout: Readout,
        image_shape: Sequence[int],
        encoder_shape: Sequence[int],
        *,
        class_names: Iterable[str] = (),
        seed: int = 0,
        flip: bool = True,
        **kwargs: Any,
    ) -> None:
        require_supported_setup(self)
        # Under mixed precision only the encoder computes in 16 bits.
        super().__init__(**{**kwargs, "autocast": False})
        self.image_shape, self.encoder_shape = tuple(image_shape), tuple(encoder_shape)
        self.flip = flip
        self.seed = require_count("seed", seed, 0)
        self._names = tuple(map(str, class_names))
        if len(set(self._names)) < len(self._names):
            raise InputError("class_names must differ from each other.")
        is_named = encoder is None or isinstance(encoder, str | os.PathLike)
        self.encoder = self._encoder_named(encoder) if is_named else encoder
        self.readout = readout
        outputs = self.encoder(keras.Input(self.encoder_shape))
        if self.encoder not in _stored_encoders:
            require_unit_range(self.encoder, self.frozen)
        self._has_unordered_outputs = isinstance(outputs, Mapping) and len(outputs) > 1
        self.output_shapes = tuple((1, *each.shape[1:]) for each in tf.nest.flatten(outputs))
        self.feature_size = self.output_shapes[-1][-1]
        self._last_fitted = Fitted()
        # One trace of the encoder serves each view, in testing, fitting and exporting.
        self._traced_vectors = graph_of(
            self._feature_vectors, tf.TensorSpec([None, *self.encoder_shape])
        )
        self.built = True

    @abc.abstractmethod
    def _encoder_named(self, name: EncoderName | None) -> keras.Layer:
        """None is the learner's default."""

    @abc.abstractmethod
    def _label_count(self) -> int:
        """One more than the highest label that was learnt, or 0."""

    @abc.abstractmethod
    def _fit_readout(self, classes: int) -> None:
        """Assigns the classifier for the labels below `classes`."""

    @abc.abstractmethod
    def _calibrate(self) -> Calibration: ...

    def call(self, images: tf.Tensor) -> tf.Tensor:
        return self.readout(self._image_features(tf.convert_to_tensor(images)))

    def embed(self, inputs: tf.Tensor) -> tf.Tensor:
        """The encoder's deepest features (N, d) in inference mode, for choosing among images."""
        return embedding(encoder_outputs(self.encoder, inputs, training=False)[-1])

    @property
    def enlarges_bicubically(self) -> bool:
        """A pretrained network makes less of small images that were enlarged bilinearly."""
        return isinstance(self.encoder, Backbone)

    @property
    def inference_batch_size(self) -> int:
        # By the full size: a batch is in memory at that size before it is shrunk.
        height, width, _ = self.image_shape
        return max(4, _PIXELS_PER_INFERENCE_BATCH // (height * width))

    @property
    def class_names(self) -> list[str]:
        """The name of each column of the scores."""
        names = dict.fromkeys(self._names)
        for label in range(len(names), self._label_count()):
            name = str(label)
            while name in names:
                name += "_"
            names[name] = None
        return list(names)

    def add_classes(self, names: Iterable[str]) -> list[int]:
        """Returns a label for each name: the one it has, or else the next free one."""
        if isinstance(names, str):
            raise InputError(f"add_classes takes a list of names, as in [{names!r}].")
        labels = {name: label for label, name in enumerate(self.class_names)}
        wanted = [labels.setdefault(str(name), len(labels)) for name in names]
        self._names = tuple(labels)
        return wanted

    def name_classes(self, names: Iterable[str]) -> None:
        """Replaces the name of each label, from 0."""
        self._names = tuple(names)

    def update_readout(self) -> None:
        """Fits the classifier, unless it matches the weights and the buffer as they are now."""
        if not self._label_count():
            raise InputError("This learner has seen no images yet. Call fit first.")
        if self.readout.fitted_to != (sources := self._fitted().sources):
            self._fit_readout(len(self.class_names))
            if not np.isfinite(self.readout.kernel.numpy()).all():
                raise InputError("The learner's weights are NaN or infinite. Restore earlier ones.")
            self.readout.fitted_to = sources

    def classifier(self) -> LinearClassifier:
        """The calibrated classifier as it is now, which turns features into answers in NumPy."""
        self.update_readout()
        fitted, readout = self._fitted(), self.readout
        if fitted.classifier is None:
            calibration = self._calibrate()
            fitted.classifier = LinearClassifier(
                readout.kernel.numpy(), readout.bias.numpy(), calibration
            )
        return fitted.classifier

    def use_classifier(self, classifier: LinearClassifier) -> None:
        """Takes a classifier that was solved elsewhere for the learner as it is now."""
        self.readout.kernel.assign(classifier.kernel)
        self.readout.bias.assign(classifier.bias + classifier.cost_bias)
        fitted = self._fitted()
        self.readout.fitted_to, fitted.classifier = fitted.sources, classifier

    def export(
        self,
        filepath: str | os.PathLike[str],
        format: str = "tf_saved_model",
        verbose: Any = None,
        quantize: str | None = None,
        **keras_options: Any,
    ) -> None:
        """Writes the classifier alone, with no stored images.

        Args:
            filepath: A folder for a SavedModel, and otherwise a file.
            format: "saved_model" (or "tf_saved_model"), "litert", "mediapipe" or "onnx".
            verbose: Whether to print the path once the export is written.
            quantize: For "litert" and "mediapipe", the type to store the weights in: "float16"
                or "int8".
        """
        if given := [name for name, value in keras_options.items() if value is not None]:
            raise InputError(
                f"A learner's export has fixed signatures, and takes no {', '.join(given)}. For "
                "others, give the learner to the add_endpoint of a keras.export.ExportArchive."
            )
        require_exportable(Path(filepath), format, quantize)
        note(self.classifier().calibration.doubt)
        export(self.exportable(), Path(filepath), format, quantize)
        if verbose:
            print(f"Exported to {filepath}")

    def exportable(self) -> Exportable:
        """The encoder and the classifier as they are now, in operations that any export has."""
        classifier = self.classifier()
        matrices = matrices_of(classifier)
        return Exportable(
            lambda x: answer_in_graph(classifier, matrices, self._image_features(x, portable=True)),
            self.class_names,
            self.image_shape,
            self.enlarges_bicubically,
            classifier.costs,
        )

    def get_config(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "encoder": keras.saving.serialize_keras_object(self.encoder),
            "readout": keras.saving.serialize_keras_object(self.readout),
            "class_names": list(self._names),
            **{name: getattr(self, name) for name in self._saved_arguments},
            **({} if self.flip else {"flip": False}),
            **hyperparameters_of(self),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = {"flip": True} | config
        require_version("The saved learner", config.pop("format_version", None), FORMAT_VERSION)
        for part in ("encoder", "memory", "readout"):
            if isinstance(config.get(part), dict):
                config[part] = built_layer(config[part], custom_objects)
        # A name would be downloaded, or opened as a file.
        if not isinstance(config.get("encoder"), keras.Layer):
            raise InputError("The saved learner does not hold its encoder.")
        _stored_encoders.add(config["encoder"])
        return cls(**config)

    def _fitted(self) -> Fitted:
        """The record for the learner as it is now, however it came to change."""
        settings = len(self.class_names), hyperparameters_of(self, self.readout), self.flip
        sources = checksum(self._checksum_values(), zlib.crc32(repr(settings).encode()))
        if self._last_fitted.sources != sources:
            self._last_fitted = Fitted(sources)
        return self._last_fitted

    def _checksum_values(self) -> Iterable[np.ndarray]:
        """Values of which some change whenever the classifier should."""
        return (weight.value.numpy() for weight in self.weights)

    def _image_features(self, images: tf.Tensor, portable: bool = False) -> tf.Tensor:
        """The features that full-size images are scored by. An export needs them `portable`."""
        images = resize(images, self.image_shape, self.enlarges_bicubically)
        views = self._view_features(self._view(images), portable)
        return sum(views[1:], views[0]) / len(views)

    def _view(self, images: tf.Tensor) -> tf.Tensor:
        """The encoder's inputs for full-size images."""
        return tf.cast(images, tf.float32) / 255

    def _view_features(self, inputs: tf.Tensor, portable: bool = False) -> Sequence[tf.Tensor]:
        """The features of encoder inputs, then those of their mirror images if these are used."""
        if not portable:
            views = self._view_features(two_or_more(inputs), portable=True)
            return [view[: tf.shape(inputs)[0]] for view in views]
        mirrored = [tf.reverse(inputs, [2])] if self.readout.mirrors and self.flip else []
        direct = self.frozen or tf.executing_eagerly()
        vectors = self._feature_vectors if direct else self._traced_vectors
        return [vectors(view) for view in (inputs, *mirrored)]

    def _feature_vectors(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.readout.features(encoder_outputs(self.encoder, inputs, False))
