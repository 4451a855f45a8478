"""CSV tables of beads, of the trade-off, and of localisations."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.problems.calibration import Calibration
from splitpsf.problems.localisation import Emitters

_THUNDERSTORM = [
    *("id", "frame", "x [nm]", "y [nm]", "z [nm]", "intensity [photon]", "offset [photon]"),
    *(
        "uncertainty_xy [nm]",
        "uncertainty_z [nm]",
        "uncertainty_intensity [photon]",
        "reduced_deviance",
    ),
]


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
        return f"{value:.9g}" if math.isfinite(value) else ""
    return value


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

    ThunderSTORM counts frames from 1, and puts the centre of pixel i at i + 0.5 in x and y.
    """
    written = failed = 0
    shift = np.array([0, *(voxel_size[-1:] * 2 if len(voxel_size) == 1 else voxel_size[-2:])]) / 2

    def rows() -> Iterator[list[Any]]:
        nonlocal written, failed
        for frame, found in enumerate(frames, start=first_frame):
            failed += int(np.sum(~found.converged))
            for i in np.flatnonzero(found.converged):
                written += 1
                missing = (3 - found.positions.shape[1], 0)
                z, y, x = np.nan_to_num(1000 * (np.pad(found.positions[i], missing) + shift))
                errors = 1000 * found.position_uncertainty[i]
                lateral, axial = (
                    np.sqrt(np.mean(errors[-2:] ** 2)),
                    np.nan_to_num(np.pad(errors, missing)[0]),
                )
                extra = found.photon_uncertainty[i], found.reduced_deviance[i]
                yield [
                    written,
                    frame,
                    x,
                    y,
                    z,
                    found.photons[i],
                    found.background[i],
                    lateral,
                    axial,
                    *extra,
                ]

    write_table(path, _THUNDERSTORM, rows(), overwrite=overwrite)
    return written, failed
