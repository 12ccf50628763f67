"""Asking a live learner about images."""

from collections.abc import Callable, Iterable, Sequence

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


def scorecards(
    learners: Sequence[Learner],
    features: Iterable[np.ndarray],
    truth: np.ndarray,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> list[Scorecard]:
    """`truth` has the class name of each row in the batches of `features`."""
    answers = [answering(learner) for learner in learners]
    batches = [[_verdicts(answer(rows)) for answer in answers] for rows in features]
    cards = []
    for learner, own in zip(learners, zip(*batches, strict=True), strict=True):
        best, probabilities, known = map(np.concatenate, zip(*own, strict=True))
        names = learner.class_names
        cards.append(Scorecard(names, truth, np.array(names)[best], probabilities, known, picture))
    return cards


def score_test_split(
    learners: Sequence[Learner], data: ImageSet, rows: np.ndarray
) -> list[Scorecard]:
    """The learners must have equal encoders, since only the first one's runs."""
    first, test = learners[0], data.test
    size = first.inference_batch_size
    refuse_lookalikes(first.class_names, data.class_names)
    batches = (test.images[rows[n : n + size]] for n in range(0, len(rows), size))
    return scorecards(
        learners,
        map(first._features_on_batch, batches),
        np.array(data.class_names)[test.labels[rows]],
        lambda n: (test.images[rows[n]], test.origins[rows[n]]),
    )


def _verdicts(found: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    return found["scores"].argmax(1), found["probabilities"].max(1), found["known"]
