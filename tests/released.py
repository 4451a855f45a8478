"""The public surface of the splitpsf that is imported, as plain data.

``python -m tests.released > tests/fixtures/surface-X.json`` records a release.
"""

import dataclasses
import inspect
import json
from importlib import import_module

import typer.main

from docs.builder.names import MODULES
from splitpsf.cli import app


def parameters(function):
    """Return each parameter's kind, and its default: as JSON, "object", or "required"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "object"

    found = inspect.signature(function).parameters.values()
    return {each.name: f"{each.kind.name} {default(each.default)}" for each in found}


def members(kind):
    """Yield the public methods, properties and fields that splitpsf gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("splitpsf")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(names):
        if name in ("__init__", "__call__", "__len__") or not name.startswith("_"):
            member = getattr(kind, name, None)
            routine = inspect.isfunction(member) or inspect.ismethod(member)
            yield name, parameters(member) if routine else {}


def surface():
    """Return the parameters of every public name, and of every command."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else {}
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in members(value)}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"splitpsf {name}"] = {
            flag: f"{option.nargs} {'required' if option.required else option.default}"
            for option in command.params
            for flag in option.opts
        }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
