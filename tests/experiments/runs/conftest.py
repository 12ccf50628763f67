import pytest

from tests.helpers import use_small_encoders


@pytest.fixture(autouse=True)
def small_encoders(monkeypatch):
    use_small_encoders(monkeypatch)
