"""The command line. Each command imports what it needs when it runs, so ``--help`` is quick."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Annotated

import typer

from splitpsf import __version__
from splitpsf.cli.calibrate import calibrate
from splitpsf.cli.console import warn
from splitpsf.cli.deconvolve import deconvolve
from splitpsf.cli.demo import demo
from splitpsf.cli.info import info
from splitpsf.cli.inputs import check_commas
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
    with warnings.catch_warnings(), _no_logging():
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            check_commas(words, app)
            app(words, prog_name="splitpsf", obj=words)
        except InputError as error:
            _fail(2, str(error))
        except MemoryError:
            _fail(2, "this needs more memory than the machine has: use a smaller stack or shape")
        except (SolverError, BrokenExecutor) as error:
            _fail(1, str(error))
        except Exception as error:
            from splitpsf.batch import JOB_NOTE

            if JOB_NOTE not in getattr(error, "__notes__", ()):
                raise
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            _fail(
                1,
                f"a job failed on a worker ({cause}): check that the workers have this release of "
                "splitpsf, or run without --workers and --scheduler for the details",
            )


@contextmanager
def _no_logging() -> Iterator[None]:
    """Keep the libraries' logs off the console: Dask logs a traceback for what we say in a line."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _fail(status: int, message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)
