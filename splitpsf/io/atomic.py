"""Outputs that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from splitpsf.errors import InputError

PathLike = str | os.PathLike[str]


def check_outputs(paths: Iterable[PathLike], *, overwrite: bool) -> None:
    """Check, before long work, that every file can be written. Nothing is left behind.

    Parameters
    ----------
    paths
        The files to be written. Their folders need not exist yet.
    overwrite
        Whether existing files may be replaced.

    Raises
    ------
    InputError
        If a path exists and ``overwrite`` is false, is a folder, or cannot be written.
    """
    with _reserved(_as_paths(paths), overwrite):
        pass


@contextmanager
def staged_outputs(paths: Iterable[PathLike], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield a temporary path for each file, and move them into place if the block succeeds.

    Each temporary path has the folder and suffix of its file, and does not exist yet. Missing
    folders are made. On any exception, an interrupt included, earlier files stay as they were
    and nothing new remains.

    Parameters
    ----------
    paths
        The files to be written. The block must write every one of them.
    overwrite
        Whether existing files may be replaced.

    Raises
    ------
    InputError
        As `check_outputs` does, and if writing fails, on a full disk for example.
    """
    finals = _as_paths(paths)
    with _reserved(finals, overwrite) as temporaries:
        try:
            yield list(temporaries)
            for final, temporary in zip(finals, temporaries):
                # Another program may have made the file while the block ran.
                _check_target(final, overwrite)
                with temporary.open("r+b") as stream:
                    os.fsync(stream.fileno())
            _move_all(temporaries, finals)
        except OSError as error:
            raise _unwritable(", ".join(map(str, finals)), error) from error


def _as_paths(paths: Iterable[PathLike]) -> list[Path]:
    finals = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if len({os.path.realpath(final) for final in finals}) < len(finals):
        names = ", ".join(map(str, finals))
        raise InputError(f"two outputs are the same file ({names}): give each its own name")
    return finals


@contextmanager
def _reserved(finals: list[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Yield temporary names proven writable; then remove them, and new folders that are empty."""
    with ExitStack() as cleanup:
        temporaries = []
        for final in finals:
            try:
                _check_target(final, overwrite)
                for folder in reversed(final.parents):
                    if not folder.exists():
                        cleanup.callback(_remove, folder)
                        folder.mkdir(exist_ok=True)
                temporary = _hidden_sibling(final)
                cleanup.callback(_remove, temporary)
                # Only trying tells: permission bits miss read-only mounts and access lists.
                temporary.touch(exist_ok=False)
                temporary.unlink()
            except OSError as error:
                raise _unwritable(str(final), error) from error
            temporaries.append(temporary)
        yield temporaries


def _check_target(final: Path, overwrite: bool) -> None:
    if final.is_dir():
        raise InputError(f"{final} is a folder: give the name of a file to write")
    for folder in final.parents:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"cannot write {final}: {folder} is a file; choose another output")
    if final.exists() and not final.is_file():
        raise InputError(f"{final} is not an ordinary file: choose another output")
    if os.path.lexists(final) and not overwrite:
        raise InputError(f"{final} exists: pass --overwrite to replace it, or choose another name")


def _move_all(temporaries: list[Path], finals: list[Path]) -> None:
    """Rename every file, or put the earlier ones back, so that two runs are never mixed."""
    if len(finals) == 1:
        temporaries[0].replace(finals[0])
        return
    backups = {final: _hidden_sibling(final) for final in finals if os.path.lexists(final)}
    try:
        for temporary, final in zip(temporaries, finals):
            if final in backups:
                _keep(final, backups[final])
            temporary.replace(final)
    except BaseException:
        for final in finals:
            if final not in backups:
                _remove(final)
            elif os.path.lexists(backups[final]):
                backups[final].replace(final)
                _remove(backups[final])
        raise
    for backup in backups.values():
        _remove(backup)


def _keep(final: Path, backup: Path) -> None:
    try:
        # A link leaves the file in place, should the process be killed.
        backup.hardlink_to(final)
    except OSError:
        final.replace(backup)


def _hidden_sibling(final: Path) -> Path:
    return final.with_name(f".partial-{secrets.token_hex(6)}{final.suffix}")


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()


def _unwritable(names: str, error: OSError) -> InputError:
    cause = error.strerror or error
    return InputError(f"cannot write {names} ({cause}): choose a writable folder with free space")
