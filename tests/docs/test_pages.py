import importlib
import re
import shlex
from pathlib import Path

import pytest

from gps_keras.cli import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text("utf-8") for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)


def test_the_generated_pages_are_up_to_date(monkeypatch):
    """If not, run tools/write_docs.py."""
    monkeypatch.syspath_prepend(ROOT / "tools")
    reference = importlib.import_module("docs_pages.reference").reference_page()
    results, _ = importlib.import_module("docs_pages.results").results_page(ROOT / "docs")
    assert reference == PAGES[ROOT / "docs/reference.md"]
    assert results == PAGES[ROOT / "docs/results.md"]


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        file = (page.parent / target).resolve() if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", PAGES.get(file, ""), re.M)
        anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
        assert not anchor or anchor in anchors, f"{target}#{anchor}"


@each_page
def test_commands_have_the_flags_and_files_that_the_docs_give_them(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    scripts = "".join(re.findall(r"```sh\n(.*?)```", PAGES[page], re.S)).replace("\\\n", "")
    for file in re.findall(r"\b(?:tools|flags)/\w+\.\w+", PAGES[page]):
        assert Path(file).exists(), file
    for name, rest in re.findall(rf"gps.keras[ .]({'|'.join(COMMANDS)}) (.*)", scripts):
        importlib.import_module(f"gps_keras.{name}").main([name, "--help"])
        known = set(re.findall(r"^  --(\w+)", capsys.readouterr().out, re.M))
        given = {word[2:].split("=")[0] for word in shlex.split(rest, True) if word[:2] == "--"}
        assert {flag for flag in given - known if flag.removeprefix("no") not in known} == set()
