import shutil

import pytest

from gps_keras import ImageClassifier
from tests.server.servers import in_thread, pngs


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("served")
    model = ImageClassifier(encoder="patches", image_size=16, filters=3)
    model.save(root / "empty")
    for kind in ("cat", "dog"):
        model.learn(pngs(kind, range(6)), kind)
    model.save(root / "pets")
    return root


@pytest.fixture
def empty(originals, tmp_path):
    return shutil.copytree(originals / "empty", tmp_path / "empty")


@pytest.fixture
def pets(originals, tmp_path):
    """A model folder with six cats and six dogs."""
    return shutil.copytree(originals / "pets", tmp_path / "pets")


@pytest.fixture
def client(pets):
    with in_thread(pets) as client:
        yield client
