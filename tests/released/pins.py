"""Reads the list of released names, and notes which of them the tests have really used."""

import collections
import contextlib
import functools
import importlib
import inspect
import io
import re
from collections.abc import Mapping
from pathlib import Path


def _read(file):
    """Each section's pairs of an owner and a name, and the arguments of those that are called."""
    sections, signatures = collections.defaultdict(list), {}
    for line in file.read_text().splitlines():
        if heading := re.fullmatch(r"\[(.+)\]", line):
            names = sections[heading[1]]
        elif call := re.fullmatch(r"([\w.]+)\.(\w+)\((.*)\)", line):
            names.append((call[1], call[2]))
            signatures[call[1], call[2]] = call[3]
        elif line and not line.startswith("#"):
            owner, words = line.split(": ")
            names += [(owner, word) for word in words.split()]
    return dict(sections), signatures


SECTIONS, SIGNATURES = _read(Path(__file__).with_name("names_d8db641.txt"))
CLAIMED = set()
# Never emptied, since a shared fixture makes its calls before its tests begin.
_USED = set()


def listed(owner):
    return [name for names in SECTIONS.values() for each, name in names if each == owner]


def uses(*sections):
    """The test fails unless all that these sections list has been used by its end."""
    CLAIMED.update(sections)

    def decorate(test):
        @functools.wraps(test)
        def checked(*args, **kwargs):
            test(*args, **kwargs)
            unused = [pair for each in sections for pair in SECTIONS[each] if pair not in _USED]
            assert not unused, f"Listed, but not used: {unused}"

        return checked

    return decorate


def note(owner, *names):
    _USED.update((owner, name) for name in names)


def check_signature(function, arguments):
    """Every call that `arguments` allowed must still mean the same. More may be allowed."""
    if arguments == "...":
        return
    then = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    # A Keras class has a __new__ that takes anything.
    now = inspect.signature(
        functools.partial(function.__init__, None) if inspect.isclass(function) else function
    )
    for place, (name, old) in enumerate(then.items()):
        assert name in now.parameters, f"{function} has lost {name}"
        new = now.parameters[name]
        if old.kind is not old.KEYWORD_ONLY:
            moved = list(now.parameters).index(name) != place or new.kind is not old.kind
            assert not moved, f"{function} has moved {name}"
        if old.default is not old.empty:
            assert old.default in (..., new.default), f"{function} has another default for {name}"
    now.bind(**{name: None for name, old in then.items() if old.default is old.empty})


class Calls:
    """Passes calls on to `target`. Each is checked against the list, and noted once it is made."""

    def __init__(self, owner, target):
        self._owner, self._target = owner, target

    def __getattr__(self, name):
        function = getattr(self._target, name)
        check_signature(function, SIGNATURES[self._owner, name])

        def call(*args, **keywords):
            note(self._owner, name)
            note(f"{self._owner}.{name}", *keywords)
            return function(*args, **keywords)

        return call


def holds(owner, value):
    """Reads each attribute, key or file that is listed for `owner` from a real result."""
    names = [name for name in listed(owner) if (owner, name) not in SIGNATURES]
    assert names, f"Nothing is listed for {owner}"
    for name in names:
        if isinstance(value, Path):
            assert (value / name).exists(), f"{owner} has lost {name}"
        else:
            _follow(value, name.split("."), f"{owner} has lost {name}")
        note(owner, name)
    return value


def _follow(value, steps, complaint):
    if not steps:
        return
    step, *rest = steps
    if step == "*":
        found = list(value.values() if isinstance(value, Mapping) else value)
    elif isinstance(value, Mapping):
        found = [value[step]] if step in value else []
    else:
        found = [getattr(value, step)] if hasattr(value, step) else []
    assert found, complaint
    for each in found:
        _follow(each, rest, complaint)


def as_flags(command, flags):
    """Spells keywords as a command's flags, and notes them. The caller must run the command."""
    note(command, *(f"--{name}" for name in flags))
    return [
        f"--{'' if value else 'no'}{name}" if isinstance(value, bool) else f"--{name}={value}"
        for name, value in flags.items()
    ]


def run(command, *arguments, status=0, **flags):
    """Runs a command in this process. Returns its output, or its errors if it is to fail."""
    main = importlib.import_module(f"gps_keras.{command}").main
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        ended = main([command, *as_flags(command, flags), *map(str, arguments)])
    assert ended == status, errors.getvalue()
    return (errors if status else output).getvalue()
