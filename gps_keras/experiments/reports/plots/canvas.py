"""Drawing one figure with matplotlib, in one style and with no lasting change to its settings."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import matplotlib.figure
import matplotlib.style

from gps_keras.utils.text import printable

Canvas = matplotlib.figure.Figure
Arguments = ParamSpec("Arguments")

WIDTH = 5.2
"""In inches. Narrow, so that the lettering can still be read on a phone."""

_STYLE: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "grid.color": "#e3e7ed",
    "image.interpolation": "none",
    "legend.fontsize": 9,
    "legend.frameon": False,
    # The viewer sets the text, in its own fonts, so names in any script can be read.
    "svg.fonttype": "none",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.hashsalt": "gps_keras",
    "text.parse_math": False,
}
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a3d9a", "#8c564b", "#222222", "#999933"),
)
_MARKERS = "osD^vP<X*"


def drawing(draw: Callable[Concatenate[Canvas, Arguments], None]) -> Callable[Arguments, bytes]:
    """Turns a function that draws on a blank canvas into one that returns the SVG."""

    @functools.wraps(draw)
    def as_svg(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bytes:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
            canvas = Canvas(figsize=(WIDTH, 3.6), layout="constrained")
            draw(canvas, *args, **kwargs)
            svg = io.BytesIO()
            canvas.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return svg.getvalue()

    return as_svg


def look(index: int) -> dict[str, Any]:
    """The colour and marker of a series. A pair comes round again only after 90."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def shortened(name: str, most: int) -> str:
    """Cuts the middle out of a long name, since names often differ only at their ends."""
    name = printable(name)
    half = (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def legend_below(canvas: Canvas, handles: list[Any], labels: list[str]) -> None:
    """Adds a legend, and the height that it needs."""
    labels = [shortened(label, 60) for label in labels]
    columns = max(1, min(4, 62 // (max(map(len, labels)) + 7)))
    rows = -(-len(labels) // columns)
    canvas.set_figheight(canvas.get_figheight() + 0.2 * rows)
    canvas.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)
