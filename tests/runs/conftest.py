import pytest

from tests.helpers import use_small_encoders, write_classes


@pytest.fixture(autouse=True)
def small_encoders(monkeypatch):
    use_small_encoders(monkeypatch)


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    return write_classes(
        tmp_path_factory.mktemp("photos"), dict(zip("abcde", range(5), strict=True))
    )
