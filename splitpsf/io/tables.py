"""CSV tables of beads, of the trade-off, and of localisations."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.calibration.result import Calibration
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.localisation.pipeline import Emitters

_THUNDERSTORM = [
    "id",
    "frame",
    "x [nm]",
    "y [nm]",
    "z [nm]",
    "intensity [photon]",
    "offset [photon]",
    "uncertainty_xy [nm]",
    "uncertainty_z [nm]",
    "uncertainty_intensity [photon]",
    "reduced_deviance",
]
# Stands for an uncertainty that is infinite or unknown: a metre, which no filter lets through.
_UNBOUNDED = 1e9
_ROW = ",".join(["%d"] * 2 + ["%.9g"] * (len(_THUNDERSTORM) - 2)) + "\r\n"
_FRAMES_AT_ONCE = 64  # They hide the cost of NumPy's calls.


def write_table(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], *, overwrite: bool = False
) -> None:
    """Stream rows to a UTF-8 CSV file, which appears only when it is whole."""
    with (
        staged_outputs([path], overwrite=overwrite) as (temporary,),
        temporary.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream,
    ):
        writer = csv.writer(stream)
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        return "'" + value if value.lstrip()[:1] in tuple("=+-@") else value
    if isinstance(value, float | np.floating):
        return _decimal(value) if math.isfinite(value) else ""
    return value


def _decimal(value: float | np.floating) -> str:
    """Return nine digits with no exponent, since ThunderSTORM reads 1e-06 as 1."""
    text = f"{value:.9g}"
    return f"{Decimal(text):f}" if "e" in text else text


def write_beads(
    path: PathLike, calibration: Calibration, names: Sequence[str], *, overwrite: bool = False
) -> None:
    """Write every candidate; ``names`` are those of the stacks."""
    axes = "zyx"[-calibration.psf.ndim :]
    header = ["bead", "stack", *(f"{a}_um" for a in axes), "photons", "background"]
    header += [*(f"fwhm_{a}_um" for a in axes), "used", "reason"]
    rows = (
        [
            number,
            names[c.stack],
            *c.position,
            c.photons,
            c.background,
            *c.fwhm,
            "no" if c.reason else "yes",
            c.reason,
        ]
        for number, c in enumerate(calibration.candidates, start=1)
    )
    write_table(path, header, rows, overwrite=overwrite)


def write_localisations(
    path: PathLike,
    frames: Iterable[Emitters],
    voxel_size: Sequence[float],
    *,
    first_frame: int = 1,
    overwrite: bool = False,
) -> tuple[int, int]:
    """Write a ThunderSTORM table, and return the numbers of rows and of failed fits left out.

    ThunderSTORM counts frames from 1, and puts the centre of pixel i at i + 0.5 in x and y. It
    drops a row that has an empty cell, so every cell holds a number. In a single plane, the
    intensity is the light in that frame.
    """
    written = failed = 0
    numbered = enumerate(frames, start=first_frame)
    with (
        staged_outputs([path], overwrite=overwrite) as (temporary,),
        temporary.open("w", newline="", encoding="utf-8") as stream,
    ):
        csv.writer(stream).writerow(_THUNDERSTORM)
        while some := [_fields(*each) for each in islice(numbered, _FRAMES_AT_ONCE)]:
            table, converged = _columns(list(map(np.concatenate, zip(*some))), voxel_size)
            good = table[converged & np.isfinite(table).all(axis=1)]
            stream.writelines(_lines(np.c_[written + 1 + np.arange(len(good)), good]))
            written, failed = written + len(good), failed + len(table) - len(good)
    return written, failed


def _lines(table: Array) -> Iterator[str]:
    for row in table.tolist():
        line = _ROW % tuple(row)
        yield ",".join(map(_decimal, row)) + "\r\n" if "e" in line else line


def _fields(frame: int, found: Emitters) -> tuple[Any, ...]:
    light = found.photons, found.photon_uncertainty
    if found.frame_photons is not None and found.frame_photon_uncertainty is not None:
        light = found.frame_photons, found.frame_photon_uncertainty
    place = np.full(len(found), frame), found.positions, found.position_uncertainty
    return *place, *light, found.background, found.reduced_deviance, found.converged


def _columns(fields: Sequence[Array], voxel_size: Sequence[float]) -> tuple[Array, Array]:
    """Return the columns from the frame on, and the fits that converged. An unfitted axis has 0."""
    frame, places, place_errors, photons, photon_errors, background, deviance, converged = fields
    missing = ((0, 0), (3 - places.shape[1], 0))
    shift = np.array(voxel_size, float) / 2
    shift[:-2] = 0
    fitted = ~np.isnan(places)
    positions = np.pad(np.where(fitted, 1000 * (places + shift), 0), missing)
    errors = np.where(fitted, np.fmin(1000 * place_errors, _UNBOUNDED), 0)
    lateral = np.sqrt(np.sum(errors[:, -2:] ** 2, axis=1) / fitted[:, -2:].sum(axis=1).clip(1))
    axial = np.pad(errors, missing)[:, 0]
    quality = np.fmin([photon_errors, deviance], _UNBOUNDED)
    columns = frame, positions[:, ::-1], photons, background, lateral, axial, *quality
    return np.column_stack(columns), converged
