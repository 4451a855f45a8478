"""The files of a calibration, among them the page ``report.html``."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np

from splitpsf import __version__
from splitpsf._checks import Array
from splitpsf.beads.sorting import REASONS
from splitpsf.calibration.pipeline import Calibration
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.image import write_image
from splitpsf.io.model import write_psf
from splitpsf.io.tables import write_beads
from splitpsf.optics.psf import FWHM_PER_SIGMA
from splitpsf.report import CALIBRATION_FILES
from splitpsf.report.accuracy import accuracy_figure
from splitpsf.report.bead_figures import BeadImage
from splitpsf.report.field_figures import bead_map, fwhm_maps
from splitpsf.report.style import data_uri
from splitpsf.report.theory import Optics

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
    stacks = list(names or (f"stack {number + 1}" for number in range(len(result.counts))))
    if len(stacks) != len(result.counts):
        raise InputError(f"names must hold one name for each of the {len(result.counts)} stacks")
    paths = [Path(folder) / name for name in CALIBRATION_FILES]
    with staged_outputs(paths, overwrite=overwrite) as (model, image, table, page):
        write_psf(model, result, provenance={"stacks": stacks, "command": command})
        samples = result.psf.render(result.grid)
        write_image(image, samples / samples.sum(), result.voxel_size)
        write_beads(table, result, stacks)
        page.write_text(_page(result, stacks, optics, command), "utf-8", "backslashreplace")


def _widths(result: Calibration, optics: Optics | None) -> dict[str, Array]:
    """Return the rows of the table of FWHM."""
    widths = {"Measured on the data": result.fwhm}
    if len(result.used) > 2:
        measured = np.ma.masked_invalid([candidate.fwhm for candidate in result.used])
        widths["Scatter among beads (SD)"] = measured.std(axis=0, ddof=1).filled(np.nan)
    if optics is not None:
        widths["Widefield theory"] = optics.fwhm()[-result.psf.ndim :]
    widths["Model"] = result.psf.fwhm()
    widths["Best single Gaussian"] = FWHM_PER_SIGMA * result.gaussian.psf.sigmas[0]
    return widths


def _page(result: Calibration, names: list[str], optics: Optics | None, command: str | None) -> str:
    ndim, image = result.psf.ndim, BeadImage(result)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["png"] = data_uri
    environment.filters["nm"] = lambda length: (
        f"{1000 * length:.0f}" if np.isfinite(length) else "–"
    )
    mapped = range(min(len(names), _MOST_MAPS) if ndim > 1 else 0)
    return environment.get_template("report.html").render(
        result=result,
        names=names,
        optics=optics,
        command=command,
        version=__version__,
        axes=image.names,
        widths=_widths(result, optics),
        reasons=REASONS,
        rejected=Counter(candidate.reason for candidate in result.candidates if candidate.reason),
        sections=image.sections(),
        colour_bars=image.colour_bars(),
        profiles=image.profiles(),
        maps=[(names[stack], bead_map(result, stack)) for stack in mapped],
        fwhm_maps=fwhm_maps(result) if ndim > 1 and len(result.used) > 2 else {},
        accuracy=accuracy_figure(result),
    )
