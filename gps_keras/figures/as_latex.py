"""Tables as LaTeX."""

from collections.abc import Iterable, Mapping

from gps_keras.figures.page import Table
from gps_keras.figures.units import ABSENT
from gps_keras.text import printable

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # Braces keep these from joining a ligature, or the line break before them.
        **{sign: f"{{{sign}}}" for sign in "[*"},
        "-": "-{}",
        "`": r"\textasciigrave{}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        ABSENT: "--",
    }
)


def as_latex(tables: Mapping[str, Table]) -> str:
    """A float for each table, under its caption."""
    lines = [r"% Needs \usepackage{booktabs,graphicx}."]
    for caption, table in tables.items():
        columns = table.align.replace("<", "l").replace(">", "r")
        lines += [
            "",
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{_escaped(caption)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            _row(table.header),
            r"\midrule",
            *map(_row, table.rows),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _escaped(text: str) -> str:
    return printable(text).translate(_ESCAPES)
