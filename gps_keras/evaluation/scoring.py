"""Asking a live learner about images."""

from collections.abc import Callable

import numpy as np

from gps_keras.data import ImageSet
from gps_keras.evaluation.labelling import Labeller
from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.learners.learner import Learner
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import refuse_lookalikes


def image_side(learner: Learner) -> int:
    height, width, channels = learner.memory.codec.image_shape
    if height != width or channels != 3:
        raise InputError("Files are read as square RGB images, and this model takes others.")
    return height


def answers(
    learner: Learner, features: np.ndarray, confidence: bool = True
) -> dict[str, np.ndarray]:
    """The outputs of an export, for images with these features."""
    learner.update_readout()
    outputs = {"scores": learner.readout(features)}
    if confidence:
        outputs |= learner._calibration().apply(outputs["scores"], features)
    return {name: value.numpy() for name, value in outputs.items()}


def labeller_of(learner: Learner, confidence: bool) -> Labeller:
    def answer(images: np.ndarray) -> dict[str, np.ndarray]:
        return answers(learner, learner._features_on_batch(images), confidence)

    learner.update_readout()
    return Labeller(learner.class_names, image_side(learner), learner.enlarges_bicubically, answer)


def scorecard(
    learner: Learner,
    features: np.ndarray,
    truth: np.ndarray,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> Scorecard:
    """`truth` has the class name of each row of `features`."""
    found, names = answers(learner, features), learner.class_names
    guesses = np.array(names)[found["scores"].argmax(1)]
    return Scorecard(names, truth, guesses, found["probabilities"].max(1), found["known"], picture)


def score_test_split(learner: Learner, data: ImageSet) -> Scorecard:
    test, size = data.test, learner.inference_batch_size
    refuse_lookalikes(learner.class_names, data.class_names)
    starts = range(0, len(test.labels), size)
    features = np.concatenate(
        [learner._features_on_batch(test.images[n : n + size]) for n in starts]
    )
    truth = np.array(data.class_names)[test.labels]
    return scorecard(learner, features, truth, lambda row: (test.images[row], test.origins[row]))
