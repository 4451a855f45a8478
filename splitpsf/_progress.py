"""A progress bar on standard error, shown on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Receives a few words on the work in hand, and the fraction done.
Progress = Callable[[str, float], None]


def silent(_description: str, _fraction: float) -> None:
    """Show no progress."""


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Progress]:
    """Yield a function that updates the bar."""
    if not (enabled and sys.stderr.isatty()):
        yield silent
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda text, fraction: bar.update(task, description=text, completed=fraction)
