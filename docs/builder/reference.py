"""The reference: a page for each public module, and one for each name."""

import inspect
import re
from importlib import import_module

from docs.builder.names import MODULES, members, public, summary, table, with_list


def _homes():
    """Return the full name under which each object is described. ``splitpsf`` only repeats some."""
    return {
        thing: f"{module}.{name}"
        for module in MODULES[1:]
        for name, thing in public(module).items()
    }


def write_reference(folder):
    """Write the reference into the folder that holds api.md."""
    homes, pages = _homes(), {}

    def link(module, name):
        return f"[`{name}`]({homes[public(module)[name]]}.rst)"

    for thing, name in homes.items():
        pages[f"reference/{name}.rst"] = _name_page(name, thing, homes)
    for module in MODULES:
        own = [name for name in homes.values() if name.rpartition(".")[0] == module]
        about = inspect.cleandoc(import_module(module).__doc__).replace("``", "`")
        text = f"# {module}\n\n{about}\n\n{table(module, link)}\n{contents(own)}"
        pages[f"reference/{module}.md"] = text
    rows = (f"| [`{m}`](reference/{m}.md) | {summary(import_module(m))} |\n" for m in MODULES)
    overview = f"\n| Module | Holds |\n|---|---|\n{''.join(rows)}\n"
    pages["api.md"] = with_list(overview + contents([f"reference/{m}" for m in MODULES]))
    (folder / "reference").mkdir()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


def contents(pages, caption=None):
    """Return the Markdown that puts these pages in the side bar."""
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["```{toctree}", *options, "", *pages, "```", ""]) if pages else ""


def _name_page(full, thing, homes):
    module, _, name = full.rpartition(".")
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if inspect.isclass(thing):
        lines += [f".. autoclass:: {name}"]
        lines += [f"   :members: {', '.join(members(thing))}"] if members(thing) else []
        related, words = [base for base in thing.__mro__[1:] if base in homes], "It inherits from"
    else:
        lines += [f".. autofunction:: {name}"]
        returned = re.findall(r"\w+", str(inspect.signature(thing).return_annotation))
        related = [each for each in homes if inspect.isclass(each) and each.__name__ in returned]
        words = "It returns a list of" if "list" in returned else "For what it returns, see"
    if related:
        links = " and ".join(f":class:`~{homes[each]}`" for each in related)
        lines += ["", f"{words} {links}."]
    aliases = [full, *([f"splitpsf.{name}"] if thing in public("splitpsf").values() else [])]
    lines += ["", f".. minigallery:: {' '.join(aliases)}", "   :add-heading: Examples"]
    return "\n".join([*lines, "   :heading-level: -", ""])
