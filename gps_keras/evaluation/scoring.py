"""Asking a live learner about images."""

from collections.abc import Callable, Iterable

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


def answering(
    learner: Learner, confidence: bool = True
) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """A function from features to the outputs of an export, for the learner as it is now."""
    learner.update_readout()
    calibration = learner._calibration() if confidence else None

    def answer(features: np.ndarray) -> dict[str, np.ndarray]:
        outputs = {"scores": learner.readout(features)}
        if calibration:
            outputs |= calibration.apply(outputs["scores"], features)
        return {name: value.numpy() for name, value in outputs.items()}

    return answer


def labeller_of(learner: Learner, confidence: bool) -> Labeller:
    answer = answering(learner, confidence)
    return Labeller(
        learner.class_names,
        image_side(learner),
        learner.enlarges_bicubically,
        lambda images: answer(learner._features_on_batch(images)),
    )


def scorecard(
    learner: Learner,
    features: Iterable[np.ndarray],
    truth: np.ndarray,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> Scorecard:
    """`truth` has the class name of each row in the batches of `features`."""
    batches = [
        (found["scores"].argmax(1), found["probabilities"].max(1), found["known"])
        for found in map(answering(learner), features)
    ]
    best, probabilities, known = map(np.concatenate, zip(*batches, strict=True))
    names = learner.class_names
    return Scorecard(names, truth, np.array(names)[best], probabilities, known, picture)


def score_test_split(learner: Learner, data: ImageSet) -> Scorecard:
    test, size = data.test, learner.inference_batch_size
    refuse_lookalikes(learner.class_names, data.class_names)
    starts = range(0, len(test.labels), size)
    features = (learner._features_on_batch(test.images[n : n + size]) for n in starts)
    truth = np.array(data.class_names)[test.labels]
    return scorecard(learner, features, truth, lambda row: (test.images[row], test.origins[row]))
