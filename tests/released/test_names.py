"""The list of released names is tested whole, and its checks can fail."""

import re

import pytest

from tests.released import pins, test_command_names, test_keras_names, test_model_names  # noqa: F401

COMMANDS = ["main", "learn", "edit", "serve", "predict", "evaluate", "export", "sweep", "report"]


def test_every_section_has_a_test_that_uses_it():
    assert set(pins.SECTIONS) == pins.CLAIMED


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_shows_every_flag(command):
    """Some flags are used only by slow tests."""
    shown = re.findall(r"^ +(--\w+)", pins.run(command, "--help"), re.MULTILINE)
    assert set(pins.listed(command)) - set(shown) == set()


def test_a_name_that_is_not_used_fails(monkeypatch):
    monkeypatch.setattr(pins, "CLAIMED", set())
    monkeypatch.setitem(pins.SECTIONS, "idle", [("gps_keras", "idle")])
    with pytest.raises(AssertionError, match="Listed, but not used"):
        pins.uses("idle")(lambda: None)()


def test_a_signature_may_only_grow():
    pins.check_signature(lambda a=0, b=1, new=3, c=2: None, "a, b=1, *, c=2")
    for changed in (
        lambda a, b=1: None,
        lambda a, new=0, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=5, *, c=2: None,
        lambda a, b=1, *, c=2, needed: None,
    ):
        with pytest.raises((AssertionError, TypeError)):
            pins.check_signature(changed, "a, b=1, *, c=2")
