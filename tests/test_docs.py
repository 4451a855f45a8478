"""Run every snippet of the manual: a page's blocks share a namespace and an empty folder."""

import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

from splitpsf.cli import app, main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_MODULES = "engine functionals operators optics problems io report batch errors".split()  # noqa: SIM905
PUBLIC_MODULES += ["regularisers", "testing"]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["splitpsf"]:
                with pytest.raises(SystemExit) as stop:
                    main(words[1:])
                assert stop.value.code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", text_of(page))):
        file, _, anchor = target.partition("#")
        path = page.parent / file if file else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "module", ["", *(f".{name}" for name in PUBLIC_MODULES)], ids=lambda name: f"splitpsf{name}"
)
def test_the_api_page_lists_exactly_the_public_names(module):
    section = text_of(ROOT / "docs" / "api.md").split(f"## `splitpsf{module}`")[1].split("\n## ")[0]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", cells)) == set(import_module(f"splitpsf{module}").__all__)


def test_the_commands_page_lists_exactly_the_flags():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for each in commands for option in each.params for flag in option.opts}
    listed = set(re.findall(r"--[a-z-]+[a-z]", text_of(ROOT / "docs" / "commands.md")))
    assert listed - {"--help", "--version"} == {flag for flag in flags if flag.startswith("--")}
