from types import SimpleNamespace

import pytest

from splitpsf.cli import main


@pytest.fixture
def run(capsys):
    """Run a command in this process, and return its status and what it printed."""

    def command(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return command
