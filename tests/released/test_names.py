"""What each released commit offered, a line each. Never edit those lists to pass these."""

import collections
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

from gps_keras.commands import COMMANDS
from gps_keras.runs.methods import built_in_methods

LINES = [x for file in Path(__file__).parent.glob("names_*") for x in file.read_text().splitlines()]
WORDS = collections.defaultdict(set)
for first, *rest in (line.split() for line in LINES if not line.startswith("gps_keras")):
    WORDS[first].update(rest)


def test_every_name_takes_the_arguments_that_it_took():
    for line in (line for line in LINES if line.startswith("gps_keras")):
        name, _, listed = line.partition("(")
        found = pkgutil.resolve_name(name)
        for place, (star, argument, default) in enumerate(
            re.findall(r"(\*?)(\w+)(?:=(\(\)|[^,)]+))?", listed)
        ):
            signature = inspect.signature(found.__init__ if inspect.isclass(found) else found)
            now = {n: each for n, each in signature.parameters.items() if n != "self"}
            assert argument in now, line
            assert star or list(now).index(argument) == place, line
            assert star or now[argument].kind is not inspect.Parameter.KEYWORD_ONLY, line
            assert default in ("", "...", repr(now[argument].default)), line


@pytest.mark.parametrize("command", sorted(WORDS.keys() & COMMANDS))
def test_every_flag_is_there(command, capsys):
    assert pkgutil.resolve_name(f"gps_keras.{command}:main")([command, "--help"]) == 0
    assert set(WORDS[command]) <= set(re.findall(r"^  (--\w+)", capsys.readouterr().out, re.M))


def test_every_method_is_there():
    assert set(WORDS["methods"]) <= set(built_in_methods())
