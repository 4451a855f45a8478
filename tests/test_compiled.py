"""Compiled code is cached wherever that is possible, and is never stale."""

import os
import subprocess
import sys

PARTS = """
from splitpsf._compiled import helper

@helper(loops=lambda x: x + {step})
def following(x):
    return -1
"""
MAIN = """
import pickle, sys
from parts import following
from splitpsf._compiled import TIGHT, compiled

@compiled(**TIGHT)
def twice(x):
    return 2 * following(x)

assert twice.interpreted(1) == -2 and pickle.loads(pickle.dumps(twice)) is twice
assert "numba" not in sys.modules
print(twice(1), len(twice._dispatcher.stats.cache_hits))
"""


def test_the_cache_falls_back_and_follows_the_helpers(tmp_path):
    def run(step, home):
        (tmp_path / "parts.py").write_text(PARTS.format(step=step))
        environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, tmp_path / "main.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    (tmp_path / "main.py").write_text(MAIN)
    # A file in a folder's place stops even the superuser from writing there.
    (blocked := tmp_path / "__pycache__").touch()
    assert run(1, tmp_path / "home") == ["4", "0"]
    assert run(1, tmp_path / "home") == ["4", "1"]
    assert run(2, tmp_path / "home") == ["6", "0"]
    assert run(2, blocked) == ["6", "0"]
