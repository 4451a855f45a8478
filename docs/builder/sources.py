"""Copy the project's pages and examples to a folder for Sphinx, in their own layout."""

import re
import shutil
from pathlib import Path

from docs.builder.reference import contents, write_reference

ROOT = Path(__file__).resolve().parents[2]
GALLERY = """Gallery
=======

Each picture was drawn by its script when this site was built. The scripts are in ``examples/``,
need no data, and save their pictures in the current folder.
"""


def write_sources(folder):
    """Write all that Sphinx reads. The README becomes the front page."""
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        copy = folder / page.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(_for_the_site(page.read_text(encoding="utf-8")), encoding="utf-8")
    front = (folder / "README.md").read_text(encoding="utf-8")
    (folder / "README.md").unlink()
    (folder / "index.md").write_text(front + _side_bar(front), encoding="utf-8")
    shutil.copytree(ROOT / "docs" / "images", folder / "docs" / "images")
    for name in "LICENSE", "CITATION.cff":
        shutil.copy(ROOT / name, folder)
    write_reference(folder / "docs")
    scripts = folder.parent / "scripts"
    shutil.copytree(ROOT / "examples", scripts, ignore=shutil.ignore_patterns("paper", "*.png"))
    (scripts / "GALLERY_HEADER.rst").write_text(GALLERY, encoding="utf-8")


def _for_the_site(text):
    """Lead links to an example to its page in the gallery, and those to the README to the front."""
    text = re.sub(r"(\]\((?:\.\./)?examples/\w+)\.py\)", r"\1.rst)", text)
    text = re.sub(r"(\]\((?:\.\./)?examples)\)", r"\1/index.rst)", text)
    return re.sub(r"(\]\((?:\.\./)?)README\.md", r"\1index.md", text)


def _side_bar(front):
    """Return a part of the side bar for each row of the README's table of pages."""
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|(.*)", front.split("## Manual")[1], re.MULTILINE)
    link = re.compile(r"\[(.+?)\]\((.+?)\.\w+\)")
    return "".join(
        "\n" + contents([f"{title} <{page}>" for title, page in link.findall(cell)], caption)
        for caption, cell in rows
    )
