"""What the commands say."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterable


def say(text: str, *, quiet: bool = False) -> None:
    """Print a result, even on a console that cannot show µ or a file's name."""
    if not quiet:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding))


def warn(*notes: str) -> None:
    """Print warnings. ``--quiet`` does not hide them."""
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)


def times(values: Iterable[float | None], form: str = ".4g") -> str:
    return " × ".join("?" if value is None else format(value, form) for value in values)


def command_line(words: list[str]) -> str:
    """Return the command that repeats this run, quoted for this system's shell."""
    whole = ["splitpsf", *words, *([] if "--overwrite" in words else ["--overwrite"])]
    return subprocess.list2cmdline(whole) if os.name == "nt" else shlex.join(whole)
