"""Read what a command was given, and say what is wrong in the words of its flags."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

import typer.main

from splitpsf.cli.console import warn
from splitpsf.cli.options import Triple
from splitpsf.errors import InputError

if TYPE_CHECKING:
    from splitpsf._checks import Array
    from splitpsf.io import PSFFile, Stack, StackInfo
    from splitpsf.report import Optics

_MOST_VOXELS = 500_000_000
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,[\d.,eE+-]*")


def check_commas(words: Sequence[str], app: typer.Typer) -> None:
    """Refuse a comma in a flag's number with the remedy, which the parser would not give."""
    if not any("," in word for word in words):
        return
    command = getattr(typer.main.get_command(app), "commands", {}).get(words[0])
    if command is None:
        return
    hints = get_type_hints(command.callback)
    counts = {
        flag: str(hints.get(option.name)).count("float")
        for option in command.params
        for flag in option.opts
    }
    parts = [part for word in words for part in word.split("=", word.startswith("--"))]
    for place, flag in enumerate(parts):
        for value in parts[place + 1 : place + 1 + counts.get(flag, 0)]:
            if _DECIMAL_COMMA.fullmatch(value):
                example = " ".join(["0.2", "0.065", "0.065"][-counts[flag] :])
                raise InputError(
                    f"{flag} has a comma in {value}: write a decimal point, and only spaces "
                    f"between numbers, as in {example}"
                )


def check_files(outputs: Sequence[Path], inputs: Sequence[Path], *, overwrite: bool) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace an input."""
    from splitpsf.io.atomic import check_outputs

    for output in outputs:
        if any(output.exists() and given.exists() and output.samefile(given) for given in inputs):
            raise InputError(f"{output} is also an input: choose another output with -o")
    check_outputs(outputs, overwrite=overwrite)


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image to be made that is too large, before it is allocated."""
    if math.prod(shape) > _MOST_VOXELS:
        raise InputError(
            f"an image of shape {tuple(shape)} is over the limit of {_MOST_VOXELS:,} voxels: "
            "give a smaller --shape or a larger --voxel-size"
        )


def read_model(path: Path, field_origin: tuple[float, float] | None = None) -> "PSFFile":
    """Read a psf.json, and repeat the warning of a model that failed its check."""
    from splitpsf.io import read_psf

    model = read_psf(path)
    if model.calibration.get("trusted") is False:
        notes = model.calibration.get("warnings")
        first = notes[0] if isinstance(notes, list) and notes else ""
        # The file's text must not steer the terminal.
        reason = "".join(filter(str.isprintable, str(first))).partition("not to be trusted")[2]
        warn(f"{path}: This model is not to be trusted{reason or ': it failed its own check.'}")
    return replace(model, psf=placed(model.psf, field_origin))


def placed(psf: Any, field_origin: tuple[float, float] | None) -> Any:
    """Apply ``--field-origin``, which means nothing to a PSF that does not vary."""
    from splitpsf.optics import VaryingMixture

    return psf.seen_from(field_origin) if field_origin and isinstance(psf, VaryingMixture) else psf


def read_bead_stacks(
    paths: Sequence[Path], **choices: Any
) -> tuple[list["Stack"], Triple, list[str]]:
    """Return the stacks, their one voxel size, and the warnings from reading them."""
    from splitpsf.io import read_stack

    stacks = [read_stack(path, time_as_z=True, **choices) for path in paths]
    sizes = [stack.require_voxel_size() for stack in stacks]
    for path, size in zip(paths, sizes):
        if any(abs(mine / first - 1) > 1e-3 for mine, first in zip(size, sizes[0])):
            raise InputError(
                f"{path} has voxel size {size}, but {paths[0]} has {sizes[0]}: calibrate them "
                "apart, or give --voxel-size if the metadata are wrong"
            )
    notes = dict.fromkeys(note for stack in stacks for note in stack.info.notes)
    return stacks, sizes[0], list(notes)


def stated_optics(
    info: "StackInfo", wavelength: float | None, aperture: float | None, index: float | None
) -> "Optics | None":
    """Return the optics from the flags, or else from the file, if they are known."""
    from splitpsf.report import Optics

    given = any(flag is not None for flag in (wavelength, aperture, index))
    wavelength = info.wavelength if wavelength is None else wavelength
    aperture = info.numerical_aperture if aperture is None else aperture
    if wavelength is None or aperture is None:
        if given:
            raise InputError("theory needs both --wavelength and --numerical-aperture")
        return None
    if index is None and (info.refractive_index or 0) >= aperture:
        index = info.refractive_index
    try:
        return Optics(wavelength=wavelength, numerical_aperture=aperture, refractive_index=index)
    except InputError:
        # Theory is only a comparison, so a file's faulty metadata must not stop the run.
        if given:
            raise
        return None


@contextmanager
def about(*paths: Path, part: str = "") -> Iterator[None]:
    """Name the files in an error about their content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{', '.join(map(str, paths))}: {part}{error}") from error


def squeezed(image: "Array", ndim: int) -> "Array":
    """Drop the leading axes of length 1 that a PSF of ``ndim`` axes lacks."""
    if math.prod(image.shape[:-ndim]) > 1:
        raise InputError(
            f"the image has shape {image.shape}, but the PSF has only {ndim} axes: "
            "calibrate a z-stack"
        )
    return image.reshape(image.shape[-ndim:])
