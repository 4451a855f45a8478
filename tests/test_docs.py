"""The manual's snippets run, its links lead somewhere, and its lists are complete."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main

import splitpsf
from docs.builder import names
from docs.builder.snippets import BLOCK, run_snippets
from splitpsf.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets(page)
    for picture in tmp_path.glob("first_*.png"):
        assert f"(images/{picture.name})" in text_of(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", text_of(page))):
        file, _, anchor = target.partition("#")
        path = page.parent / file if file else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_is_made_from_the_docstrings():
    assert text_of(names.PAGE) == names.api_page(), "run python -m docs.builder.names"


def test_an_undocumented_name_is_found_and_we_have_none(monkeypatch):
    @dataclass
    class Bare:
        size: int

        def method(self): ...

    monkeypatch.setitem(sys.modules, "planted", SimpleNamespace(Bare=Bare, __all__=["Bare"]))
    assert names.undocumented(["planted"]) == ["planted.Bare", "planted.Bare.method"]
    assert names.undocumented() == []


def test_the_readme_leads_to_every_page():
    manual = text_of(ROOT / "README.md").split("## Manual")[1]
    assert [page.name for page in PAGES if f"{page.name})" not in manual] == ["README.md"]


def test_the_citation_and_the_changelog_know_the_version():
    assert f"\nversion: {splitpsf.__version__}\n" in text_of(ROOT / "CITATION.cff")
    assert f"\n## {splitpsf.__version__}\n" in text_of(ROOT / "CHANGELOG.md")


def test_the_commands_page_lists_exactly_the_flags():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for each in commands for option in each.params for flag in option.opts}
    listed = set(re.findall(r"--[a-z-]+[a-z]", text_of(ROOT / "docs" / "commands.md")))
    assert listed - {"--help", "--version"} == {flag for flag in flags if flag.startswith("--")}
