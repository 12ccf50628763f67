"""A report as HTML that loads nothing else, as Markdown, as LaTeX and as CSV."""

import base64
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jinja2

from gps_keras.experiments.reports import paper, units
from gps_keras.experiments.reports.groups import Comparison, Group
from gps_keras.experiments.reports.page import Page, Table
from gps_keras.utils.text import csv_text, printable, slug


def as_html(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gps_keras.experiments.reports", "."),
        autoescape=True,
        finalize=lambda value: printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template("page.html").render(page=page)


# Markup, and what GitHub turns into links, emoji or maths. An underscore inside a word is safe.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|&#~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")


def as_markdown(page: Page, figure_folder: str) -> tuple[str, dict[str, bytes]]:
    """Returns the text, and each figure by its path relative to the text."""
    parts = [f"# {_for_markdown(page.title)}", _for_markdown(page.summary)]
    files: dict[str, bytes] = {}
    for section in page.sections:
        parts.append(f"## {_for_markdown(section.title)}")
        parts += [
            _for_markdown(b) if isinstance(b, str) else markdown_table(b) for b in section.blocks
        ]
        for figure in section.figures:
            stem = f"{figure_folder}/{slug(section.title.partition(':')[0])}-{slug(figure.name)}"
            paths = (f"{stem}-{n}.svg" if n > 1 else f"{stem}.svg" for n in itertools.count(1))
            path = next(path for path in paths if path not in files)
            files[path] = figure.svg
            title = _for_markdown(figure.title)
            parts += [f"**{title}.** {_for_markdown(figure.caption)}", f"![{title}]({path})"]
    return "\n\n".join(parts) + "\n", files


def markdown_table(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(map(_for_markdown, cells))} |"

    rule = f"|{'|'.join('---' if side == '<' else '--:' for side in table.align)}|"
    return "\n".join([line(table.header), rule, *map(line, table.rows)])


def _for_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", printable(text))


_LATEX_ESCAPES = str.maketrans(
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
        units.ABSENT: "--",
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
            rf"\caption{{{_for_latex(caption)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            _latex_row(table.header),
            r"\midrule",
            *map(_latex_row, table.rows),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(_for_latex, cells)) + r" \\"


def _for_latex(text: str) -> str:
    return printable(text).translate(_LATEX_ESCAPES)


def as_csv(comparisons: Sequence[Comparison]) -> str:
    groups = dict.fromkeys(group for each in comparisons for group in each.groups)
    rows = [_csv_row(group) for group in groups]
    return csv_text([list(rows[0]), *(row.values() for row in rows)])


def _csv_row(group: Group) -> dict[str, Any]:
    run, accuracy, forgetting = group.first, group.accuracy, group.forgetting
    published, gps_reference = paper.counterpart(run), paper.gps_reference(run)
    settings = dict(run.settings)
    names = ("method", "buffer", "factor", "tasks", "image_size")
    return {
        "dataset": run.data_name,
        **{name: settings.pop(name, None) for name in names},
        "runs": len(group.runs),
        "accuracy": _percent(accuracy.mean),
        "accuracy_sd": _percent(accuracy.deviation),
        "accuracy_ci95": _percent(accuracy.margin),
        "paper_accuracy": published and published.mean,
        "paper_sd": published and published.deviation,
        "paper_gps_accuracy": gps_reference and gps_reference.mean,
        "forgetting": _percent(forgetting.mean),
        "forgetting_sd": _percent(forgetting.deviation),
        "forgetting_ci95": _percent(forgetting.margin),
        "train_seconds": round(group.train_seconds, 2),
        "peak_host_bytes": group.host_bytes,
        "peak_gpu_bytes": group.gpu_bytes,
        "extra_state_bytes": group.extra_state_bytes,
        "seeds": " ".join(str(each.seed) for each in group.runs),
        "other_settings": units.flags(settings),
        "devices": "; ".join(group.devices),
        "commits": " ".join(group.commits),
        "fingerprint": run.fingerprint,
        "state_bytes": group.state_bytes,
        "anytime_accuracy": _percent(group.anytime.mean),
        "anytime_ci95": _percent(group.anytime.margin),
    }


def _percent(fraction: float | None) -> float | None:
    return None if fraction is None or math.isnan(fraction) else round(100 * fraction, 4)
