import copy

import pytest

from gps_keras import ImageClassifier


@pytest.fixture(scope="session")
def blank():
    """Returns new frozen models, which share one small encoder."""
    model = ImageClassifier(encoder="patches", image_size=16, filters=3)
    return lambda: copy.deepcopy(model)
