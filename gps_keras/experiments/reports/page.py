"""A report's content, apart from its format. All text in it is plain."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text.

    Attributes:
        align: "<" or ">" for each column.
        folded_as: If given, HTML hides the table under this line until it is opened.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    folded_as: str = ""


@dataclasses.dataclass(frozen=True)
class Figure:
    """An SVG image with its caption. `name` is a word or two that can be part of a file name."""

    name: str
    title: str
    caption: str
    svg: bytes


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | Table]
    figures: Sequence[Figure] = ()


@dataclasses.dataclass(frozen=True)
class Page:
    """A whole report.

    Attributes:
        headlines: (what, value) pairs to show large at the top.
    """

    title: str
    summary: str
    sections: Sequence[Section]
    headlines: Sequence[tuple[str, str]] = ()
