"""The files of a calibration, among them the page ``report.html``."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from splitpsf import __version__
from splitpsf._checks import Array
from splitpsf.beads.sorting import REASONS
from splitpsf.calibration.result import Calibration
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.image import write_image
from splitpsf.io.model import write_psf
from splitpsf.io.tables import write_beads
from splitpsf.optics import VaryingMixture
from splitpsf.optics.psf import FWHM_PER_SIGMA
from splitpsf.report import CALIBRATION_FILES
from splitpsf.report.accuracy import accuracy_figure
from splitpsf.report.bead_figures import BeadImage
from splitpsf.report.field_figures import bead_map, fwhm_maps
from splitpsf.report.style import data_uri
from splitpsf.report.theory import Optics
from splitpsf.report.varying_figures import psf_grids, shape_maps

_MOST_MAPS = 6


def save_calibration(
    folder: PathLike,
    result: Calibration,
    *,
    names: Sequence[str] | None = None,
    optics: Optics | None = None,
    command: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write ``psf.json``, ``psf.tif``, ``beads.csv`` and ``report.html``: all of them, or none.

    Parameters
    ----------
    names
        What to call each stack.
    optics
        If given, the report sets the widths beside theory.
    command
        The command line that repeats the run.
    """
    stacks, paths = stack_names(result, names), [Path(folder) / name for name in CALIBRATION_FILES]
    with staged_outputs(paths, overwrite=overwrite) as files:
        write_calibration(files, result, stacks, optics, command)


def stack_names(result: Calibration, names: Sequence[str] | None) -> list[str]:
    stacks = list(names or (f"stack {number + 1}" for number in range(len(result.counts))))
    if len(stacks) != len(result.counts):
        raise InputError(f"names must hold one name for each of the {len(result.counts)} stacks")
    return stacks


def write_calibration(
    files: Sequence[Path],
    result: Calibration,
    names: list[str],
    optics: Optics | None,
    command: str | None,
) -> None:
    """Write the four files to these paths."""
    model, image, table, page = files
    write_psf(model, result, provenance={"stacks": names, "command": command})
    samples = result.psf.render(result.grid)
    write_image(image, samples / samples.sum(), result.voxel_size)
    write_beads(table, result, names)
    write_page(page, "report.html", command=command, **_contents(result, names, optics))


def write_page(path: Path, template: str, **contents: Any) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["png"] = data_uri
    environment.filters["nm"] = lambda length: round(1000 * length) if np.isfinite(length) else "–"
    text = environment.get_template(template).render(version=__version__, **contents)
    path.write_text(text, "utf-8", "backslashreplace")


def _widths(result: Calibration, optics: Optics | None) -> dict[str, Array]:
    """Return the rows of the table of FWHM."""
    widths = {"Measured on the data": result.fwhm}
    if len(result.used) > 2:
        measured = np.ma.masked_invalid([candidate.fwhm for candidate in result.used])
        widths["Scatter among beads (SD)"] = measured.std(axis=0, ddof=1).filled(np.nan)
    if optics is not None:
        widths["Widefield theory"] = optics.fwhm()[-result.psf.ndim :]
    centre = ", at the field's centre" * isinstance(result.psf, VaryingMixture)
    widths["Model" + centre] = result.psf.fwhm()
    widths["Best single Gaussian"] = FWHM_PER_SIGMA * result.gaussian.psf.sigmas[0]
    return widths


def _contents(result: Calibration, names: list[str], optics: Optics | None) -> dict[str, Any]:
    ndim, image = result.psf.ndim, BeadImage(result)
    mapped = range(min(len(names), _MOST_MAPS) if ndim > 1 else 0)
    varying = result.psf if isinstance(result.psf, VaryingMixture) else None
    return {
        "result": result,
        "names": names,
        "optics": optics,
        "axes": image.names,
        "widths": _widths(result, optics),
        "reasons": REASONS,
        "rejected": Counter(each.reason for each in result.candidates if each.reason),
        "sections": image.sections(),
        "colour_bars": image.colour_bars(),
        "profiles": image.profiles(),
        "maps": [(names[stack], bead_map(result, stack)) for stack in mapped],
        "fwhm_maps": fwhm_maps(result) if ndim > 1 and len(result.used) > 2 else {},
        "psf_grids": {} if varying is None else psf_grids(varying, image.fwhm),
        "shape_maps": {} if varying is None else shape_maps(varying, result),
        "accuracy": accuracy_figure(result),
    }
