"""CSV tables of beads, of the trade-off, and of localisations."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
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
    drops a row that has an empty cell, so every cell holds a number.
    """
    written = failed = 0

    def rows() -> Iterator[list[Any]]:
        nonlocal written, failed
        for frame, found in enumerate(frames, start=first_frame):
            table = _columns(found, voxel_size)
            good = found.converged & np.isfinite(table).all(axis=1)
            failed += int(np.sum(~good))
            for values in table[good]:
                written += 1
                yield [written, frame, *values]

    write_table(path, _THUNDERSTORM, rows(), overwrite=overwrite)
    return written, failed


def _columns(found: Emitters, voxel_size: Sequence[float]) -> Array:
    """Return the table's columns from x on. An axis that was not fitted has 0."""
    missing = ((0, 0), (3 - found.positions.shape[1], 0))
    shift = np.array(voxel_size, float) / 2
    shift[:-2] = 0
    fitted = ~np.isnan(found.positions)
    positions = np.pad(np.where(fitted, 1000 * (found.positions + shift), 0), missing)
    errors = np.where(fitted, np.fmin(1000 * found.position_uncertainty, _UNBOUNDED), 0)
    lateral = np.sqrt(np.sum(errors[:, -2:] ** 2, axis=1) / fitted[:, -2:].sum(axis=1).clip(1))
    axial = np.pad(errors, missing)[:, 0]
    light = found.photons, found.background
    quality = np.fmin([found.photon_uncertainty, found.reduced_deviance], _UNBOUNDED)
    return np.column_stack([positions[:, ::-1], *light, lateral, axial, *quality])
