"""Writes the parts of the docs that come from the source and from docs/results/.

Usage: python tools/write_docs.py
"""

from pathlib import Path

from docs_pages.reference import reference_page
from docs_pages.results import results_page

if __name__ == "__main__":
    docs = Path(__file__).parents[1] / "docs"
    text, figures = results_page(docs)
    (docs / "results.md").write_text(text, encoding="utf-8")
    for name, svg in figures.items():
        (docs / name).write_bytes(svg)
    (docs / "reference.md").write_text(reference_page(), encoding="utf-8")
