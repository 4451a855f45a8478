"""The public names and their docstrings. Run this module to rewrite the list in docs/api.md."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "api.md"
_FRAMEWORK = "engine", "functionals", "regularisers", "testing", "operators"
_OTHERS = "optics", "problems", "io", "report", "batch", "errors"
MODULES = ["splitpsf", *(f"splitpsf.{name}" for name in _FRAMEWORK + _OTHERS)]
_LIST = re.compile(r"(<!-- names -->\n).*(<!-- end -->)", re.DOTALL)


def public(module):
    """Return a module's public objects by name, in alphabetical order."""
    found = import_module(module)
    return {name: getattr(found, name) for name in sorted(found.__all__, key=str.lower)}


def members(thing):
    """Return the names of the public methods and properties that a class defines itself."""
    if not inspect.isclass(thing):
        return []
    return [
        name
        for name, member in vars(thing).items()
        if not name.startswith("_")
        and (inspect.isroutine(member) or isinstance(member, property | cached_property))
    ]


def summary(thing):
    """Return the first paragraph of a docstring as a line of Markdown, or "" if there is none."""
    text = inspect.cleandoc(thing.__doc__ or "")
    # A dataclass without a docstring is given its signature as one.
    if text.startswith(f"{thing.__name__}("):
        return ""
    return " ".join(text.split("\n\n")[0].split()).replace("``", "`")


def undocumented(modules=MODULES):
    """Return the public names, methods and properties that have no docstring."""
    missing = []
    for module in modules:
        for name, thing in public(module).items():
            missing += [] if summary(thing) else [f"{module}.{name}"]
            bare = (each for each in members(thing) if not _explained(thing, each))
            missing += [f"{module}.{name}.{each}" for each in bare]
    return missing


def _explained(owner, name):
    return any(getattr(base, name).__doc__ for base in owner.__mro__ if name in vars(base))


def table(module, link=lambda module, name: f"`{name}`"):
    """Return a module's names and their summaries as Markdown."""
    rows = [(link(module, name), summary(thing)) for name, thing in public(module).items()]
    rows = [("Name", "Purpose"), ("---", "---"), *rows]
    return "".join(f"| {name} | {text.replace('|', chr(92) + '|')} |\n" for name, text in rows)


def with_list(text):
    """Return docs/api.md with this text in place of its list."""
    return _LIST.sub(lambda found: f"{found[1]}{text}{found[2]}", PAGE.read_text(encoding="utf-8"))


def api_page():
    """Return docs/api.md as it should be."""
    return with_list("".join(f"## `{module}`\n\n{table(module)}\n" for module in MODULES))


if __name__ == "__main__":
    PAGE.write_text(api_page(), encoding="utf-8")
