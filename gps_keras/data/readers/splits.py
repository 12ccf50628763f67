"""Telling from a name whether it is that of a split, or of a folder that only holds things."""

import functools
import re
from collections.abc import Collection

_WORDS = {
    "train": r"train(ing|val)?|trn|entrenamiento|treino|训练集?",
    "test": r"test(ing|s|e)?|tst|eval(uation)?|hold_?out|prueba|测试集?",
    "validation": r"val(id|idation|idate)?|dev|validaci[oó]n|验证集?",
    "unlabelled": r"un_?label+ed|pred(ict|ictions?)?|submission|inference",
}
_CONTAINER = (
    r"(images?|imgs?|photos?|pictures?|pics|data(set)?|files?|jpe?g(images)?|png|set|raw|all)"
)


@functools.lru_cache(maxsize=2**16)
def role(name: str) -> str | None:
    """One of "train", "test", "validation" and "unlabelled", if just one is among its words."""
    words = _words(name)
    found = [key for key, word in _WORDS.items() if re.search(f"_({word}){_CONTAINER}?_", words)]
    if found == ["train", "validation"]:
        return "train"
    return found[0] if len(found) == 1 else None


def is_container(name: str) -> bool:
    """Whether a folder of this name is unlikely to be a class."""
    return bool(role(name) or re.search(f"_{_CONTAINER}_", _words(name)))


def is_batch(name: str) -> bool:
    """Whether the name says when or in which lot photos were taken, as day1 or 2024-05-01 does."""
    lots = "day|week|month|batch|lot|part|session|shoot|take|video|vid|clip|cam(era)?|upload"
    return bool(re.fullmatch(rf"({lots})[\W_]*\d+|(19|20)\d\d([\W_]?\d\d){{1,2}}", name.lower()))


def is_no_label(name: str, wanted: Collection[str] | None = None) -> bool:
    """Whether tools write this in place of a class, and the user has not listed it as one."""
    words = r"|<?NA>?|#[A-Z/0]+[!?]|(?i:#?n/a|nan|null|_?un_?label+ed|no[ _-]?label)"
    return bool(re.fullmatch(words, name)) and name not in (wanted or ())


def is_plain(name: str) -> bool:
    """Whether the name is a split's word and no more, numbered parts as in train.X2 aside."""
    return bool(re.fullmatch(f"_({'|'.join(_WORDS.values())})_(x_|part_)?", _words(name)))


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[\W\d_]+", "_", f"_{spaced}_").lower()
