"""The command line. Each command imports what it needs when it runs, so ``--help`` is quick."""

import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Annotated

import typer

from splitpsf import __version__
from splitpsf.cli.calibrate import calibrate
from splitpsf.cli.console import warn
from splitpsf.cli.deconvolve import deconvolve
from splitpsf.cli.demo import demo
from splitpsf.cli.info import info
from splitpsf.cli.localize import localize
from splitpsf.cli.render import render
from splitpsf.cli.simulate import simulate
from splitpsf.cli.tradeoff import tradeoff
from splitpsf.errors import InputError, SolverError

__all__ = ["main"]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, calibrate, info, tradeoff, render, localize, deconvolve, simulate):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"splitpsf {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate a microscope's point spread function (PSF) from beads, and put it to work."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 0 on success, 2 on bad input, and 1 on any other failure."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            app(words, prog_name="splitpsf", obj=words)
        except InputError as error:
            _fail(2, str(error))
        except MemoryError:
            _fail(2, "this needs more memory than the machine has: use a smaller stack or shape")
        except (SolverError, BrokenExecutor) as error:
            _fail(1, str(error))


def _fail(status: int, message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)
