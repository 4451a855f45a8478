"""Programs that were written against a release keep working."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from splitpsf.cli import main
from tests.released import surface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("surface-*.json"))

# The sample now decides these. A weight alone still means total variation, and a tolerance is met.
NEW_DEFAULTS = {
    ("splitpsf.problems.deconvolve", "regulariser"),
    ("splitpsf.problems.deconvolve", "tol"),
    ("splitpsf deconvolve", "--regulariser"),
}


def positional(parameters):
    return [name for name, text in parameters.items() if text.startswith("POSITIONAL")]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_remains(release):
    now = surface()
    for name, then in json.loads(release.read_text(encoding="utf-8")).items():
        assert name in now
        assert positional(now[name])[: len(positional(then))] == positional(then), name
        for argument, text in then.items():
            assert argument in now[name], name
            # What was required may become optional, and a keyword may become positional too.
            default = text.split(" ", 1)[1]
            kept = default in ("required", now[name][argument].split(" ", 1)[1])
            excused = release == RELEASES[0] and (name, argument) in NEW_DEFAULTS
            assert kept or excused, (name, argument)
        added = [text for argument, text in now[name].items() if argument not in then]
        assert not any(text.endswith("required") and "VAR_" not in text for text in added), name


@pytest.mark.parametrize("command", ["calibrate", "tradeoff", "deconvolve"])
def test_a_seed_that_does_nothing_is_hidden(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "--seed" not in capsys.readouterr().out


def test_imports_have_no_side_effects():
    script = """
import sys, tracemalloc
import splitpsf, splitpsf.problems
assert not {"matplotlib", "tifffile", "numba", "typer", "pylops"} & set(sys.modules)
import pylops, scipy.fft, scipy.ndimage, scipy.spatial
tracemalloc.start()
import splitpsf.operators
assert tracemalloc.get_traced_memory()[1] < 10e6
"""
    assert subprocess.run([sys.executable, "-W", "error", "-c", script]).returncode == 0
