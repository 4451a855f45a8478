"""An editable install finds every file. A wheel holds only those that are listed."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]


def test_every_source_file_is_listed_for_the_wheel():
    packages = set()
    for package, folder in SETTINGS["package-dir"].items():
        for path in (ROOT / folder).rglob("*.*"):
            if path.is_file() and "__pycache__" not in path.parts:
                name = ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
                packages.add(name)
                patterns = ["*.py", *SETTINGS["package-data"].get(name, [])]
                assert any(map(path.match, patterns)), path
    assert packages == set(SETTINGS["packages"])
