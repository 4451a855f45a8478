"""Figures of the beads across the field of view."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from splitpsf._checks import Array
from splitpsf.beads.sorting import Candidate
from splitpsf.calibration.result import Calibration
from splitpsf.camera.counts import Counts
from splitpsf.report.style import REJECTED, fixed_figure, small_plot

_USED = "#56B4E9"
_MOST_LABELS = 40


def bead_map(result: Calibration, stack: int) -> Figure:
    """Mark the used and the rejected beads on one stack's maximum projection."""
    picture, (dy, dx) = _projection(result.counts[stack]), result.voxel_size[-2:]
    height, width = len(picture) * dy, picture.shape[1] * dx
    inches = float(np.clip(4.8 * height / width, 1.2, 7))
    figure = fixed_figure(5.6, inches + 0.9)
    plot = figure.add_axes((0.125, 0.52 / (inches + 0.9), 0.857, inches / (inches + 0.9)))
    plot.set(xlabel="x (µm)", ylabel="y (µm)")
    norm = PowerNorm(0.5, *np.nanpercentile(picture, [5, 99.98]))
    plot.imshow(picture, "gray", norm, extent=(-dx / 2, width - dx / 2, height - dy / 2, -dy / 2))
    plot.set_autoscale_on(False)

    here = {n: each for n, each in enumerate(result.candidates, start=1) if each.stack == stack}
    few = len(here) <= _MOST_LABELS
    for label, marker, colour in (("used", "o", _USED), ("rejected", "s", REJECTED)):
        chosen = [c.position[-2:] for c in here.values() if (c.reason is None) == (label == "used")]
        y, x = np.reshape(chosen, (-1, 2)).T
        plot.plot(x, y, marker, color=colour, fillstyle="none", ms=15 if few else 9, label=label)
    rejected = {number: each for number, each in here.items() if each.reason}
    for number, each in (
        here if few else rejected if len(rejected) <= _MOST_LABELS else {}
    ).items():
        _label(plot, number, each, width, height)
    plot.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderaxespad=0,
        ncols=2,
        frameon=False,
        markerscale=0.6 if few else 1,
    )
    return figure


def _projection(counts: Counts) -> Array:
    """Return each pixel's highest grey value, leaving out defects."""
    shape = counts.grey.shape[-2:]
    picture = np.full(shape, np.nan)
    volumes = (each.reshape(-1, *shape) for each in (counts.grey, counts.valid, counts.saturated))
    for grey, valid, saturated in zip(*volumes):
        np.fmax(picture, grey, out=picture, where=valid | saturated)
    return np.where(np.isnan(picture), np.nanmedian(picture), picture)


def _label(plot: Axes, number: int, candidate: Candidate, width: float, height: float) -> None:
    y, x = candidate.position[-2:]
    side, rise = (-1 if x > 0.8 * width else 1), (-1 if y < 0.06 * height else 1)
    plot.annotate(
        f"{number} {candidate.reason or ''}".strip(),
        (x, y),
        (10 * side, 9 * rise),
        textcoords="offset points",
        color="white",
        fontsize=9,
        ha="left" if side > 0 else "right",
        va="center",
        bbox={"facecolor": "black", "alpha": 0.5, "linewidth": 0, "pad": 1},
    )


def fwhm_maps(result: Calibration) -> dict[str, Figure]:
    """Colour each used bead by its measured width on each axis."""
    y, x = np.array([candidate.position[-2:] for candidate in result.used]).T
    widths = 1000 * np.array([candidate.fwhm for candidate in result.used])
    pixels = np.max([counts.grey.shape[-2:] for counts in result.counts], axis=0)
    height, width = pixels * result.voxel_size[-2:]
    figures = {}
    for name, values in zip("zyx"[-result.psf.ndim :], widths.T):
        if np.isnan(values).all():
            continue
        figure, plot = small_plot(
            right=0.76, xlabel="x (µm)", ylabel="y (µm)", xlim=(0, width), ylim=(height, 0)
        )
        plot.spines[:].set_visible(True)
        # At least ±10%, so that mere noise does not look like a trend.
        span = np.append(values, np.nanmedian(values) * np.array([0.9, 1.1]))
        size = 60 if len(values) < 50 else 22
        dots = plot.scatter(x, y, size, values, vmin=np.nanmin(span), vmax=np.nanmax(span))
        figure.colorbar(dots, figure.add_axes((0.79, 0.17, 0.035, 0.76)))
        plot.set_title(f"FWHM in {name} (nm)", fontsize=10, pad=4)
        figures[name] = figure
    return figures
