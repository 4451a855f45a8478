import errno
import os
from pathlib import Path

import pytest

from splitpsf.errors import InputError
from splitpsf.io.atomic import check_outputs, staged_outputs


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_files_appear_together_with_ordinary_permissions(tmp_path):
    finals = [tmp_path / "new" / "deep" / name for name in ("psf.json", "psf.tif")]
    with staged_outputs(finals, overwrite=False) as staged:
        for temporary, final in zip(staged, finals):
            assert (temporary.parent, temporary.suffix) == (final.parent, final.suffix)
            temporary.write_text(final.suffix)
        assert not any(final.exists() for final in finals)
    assert contents(finals[0].parent) == {"psf.json": ".json", "psf.tif": ".tif"}
    (tmp_path / "plain").touch()
    assert finals[0].stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_overwrite_replaces_and_leaves_no_backup(tmp_path):
    (tmp_path / "a").write_text("old")
    with staged_outputs([tmp_path / "a", tmp_path / "b"], overwrite=True) as staged:
        for temporary in staged:
            temporary.write_text("new")
    assert contents(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (RuntimeError(), RuntimeError),
        (OSError(errno.ENOSPC, "No space left on device"), InputError),
    ],
)
def test_a_failure_leaves_earlier_results_whole(tmp_path, error, raised):
    (tmp_path / "a").write_text("old")
    finals = [tmp_path / "a", tmp_path / "new" / "b"]
    with pytest.raises(raised), staged_outputs(finals, overwrite=True) as staged:
        for temporary in staged:
            temporary.write_text("new")
        raise error
    assert contents(tmp_path) == {"a": "old"}


def test_an_interrupt_between_renames_is_rolled_back(tmp_path, monkeypatch):
    for name in "ac":
        (tmp_path / name).write_text("old")
    replace = Path.replace

    def interrupted(self, target):
        if target.name == "c" and self.read_text() == "new":
            raise KeyboardInterrupt
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    finals = [tmp_path / name for name in "abc"]
    with pytest.raises(KeyboardInterrupt), staged_outputs(finals, overwrite=True) as staged:
        for temporary in staged:
            temporary.write_text("new")
    assert contents(tmp_path) == {"a": "old", "c": "old"}


def test_a_file_made_meanwhile_is_not_replaced(tmp_path):
    final = tmp_path / "a"
    with pytest.raises(InputError), staged_outputs([final], overwrite=False) as (temporary,):
        temporary.write_text("ours")
        final.write_text("theirs")
    assert contents(tmp_path) == {"a": "theirs"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["file"], "--overwrite"),
        (["."], "is a folder"),
        (["file/below"], "is a file"),
        (["x" * 300], "cannot write"),
        (["same", "same"], "same file"),
    ],
)
def test_check_outputs_refuses_and_leaves_nothing(tmp_path, names, message):
    (tmp_path / "file").write_text("old")
    with pytest.raises(InputError, match=message):
        check_outputs([tmp_path / name for name in ["new/fine", *names]], overwrite=False)
    check_outputs([tmp_path / "file", tmp_path / "new" / "deep" / "fine"], overwrite=True)
    assert contents(tmp_path) == {"file": "old"}


def test_a_read_only_folder_is_refused(tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(InputError, match="Read-only"):
        check_outputs([tmp_path / "a"], overwrite=False)
