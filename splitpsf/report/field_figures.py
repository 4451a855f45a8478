"""Figures of the beads across the field of view."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from splitpsf.problems.calibration import Calibration
from splitpsf.report.style import REJECTED, new_plot

_USED = "#56B4E9"
_MOST_LABELS = 40


def bead_map(result: Calibration, stack: int) -> Figure:
    """Mark the used and the rejected beads on one stack's maximum projection."""
    counts, size = result.counts[stack], result.voxel_size[-2:]
    planes = zip(
        *(
            array.reshape(-1, *array.shape[-2:])
            for array in (counts.grey, counts.valid | counts.saturated)
        )
    )
    picture = np.full(counts.grey.shape[-2:], -np.inf)
    for grey, shown in planes:
        np.maximum(picture, grey, out=picture, where=shown)
    picture = np.ma.masked_invalid(picture)
    height, width = np.multiply(picture.shape, size)
    figure, plot = new_plot(
        5.6, float(np.clip(5 * height / width, 2, 7)) + 0.7, xlabel="x (µm)", ylabel="y (µm)"
    )
    norm = PowerNorm(0.5, *np.percentile(picture.compressed(), [5, 99.98]))
    plot.imshow(
        picture,
        "gray",
        norm,
        extent=(-size[1] / 2, width - size[1] / 2, height - size[0] / 2, -size[0] / 2),
    )
    here = [(number, c) for number, c in enumerate(result.candidates, start=1) if c.stack == stack]
    few = len(here) <= _MOST_LABELS
    for number, candidate in here:
        y, x = candidate.position[-2:]
        colour, marker = (REJECTED, "s") if candidate.reason else (_USED, "o")
        plot.plot(x, y, marker, color=colour, fillstyle="none", markersize=15 if few else 8)
        if few:
            side, rise = (-1 if x > 0.8 * width else 1), (-1 if y < 0.06 * height else 1)
            text, align = f"{number} {candidate.reason or ''}", "left" if side > 0 else "right"
            plot.annotate(
                text,
                (x, y),
                (9 * side, 8 * rise),
                textcoords="offset points",
                color="white",
                fontsize=8,
                ha=align,
                va="center",
            )
    keys = [
        Line2D([], [], marker=m, color=c, fillstyle="none", linestyle="")
        for m, c in (("o", _USED), ("s", REJECTED))
    ]
    figure.legend(keys, ["used", "rejected"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def fwhm_maps(result: Calibration) -> dict[str, Figure]:
    """Colour each used bead by its measured width on each axis."""
    positions = np.array([candidate.position[-2:] for candidate in result.used])
    widths = 1000 * np.array([candidate.fwhm for candidate in result.used])
    height, width = (
        np.max([each.grey.shape[-2:] for each in result.counts], axis=0) * result.voxel_size[-2:]
    )
    figures = {}
    for name, values, typical in zip("zyx"[-result.psf.ndim :], widths.T, 1000 * result.fwhm):
        figure, plot = new_plot(
            xlabel="x (µm)", ylabel="y (µm)", xlim=(0, width), ylim=(height, 0), aspect="equal"
        )
        # At least ±10%, so that mere noise does not look like a trend.
        measured = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([typical])
        low, high = (
            min(measured.min(), 0.9 * np.median(measured)),
            max(measured.max(), 1.1 * np.median(measured)),
        )
        dots = plot.scatter(
            positions[:, 1],
            positions[:, 0],
            60 if len(values) < 50 else 22,
            values,
            vmin=low,
            vmax=high,
        )
        figure.colorbar(dots, label=f"FWHM {name} (nm)", shrink=0.85)
        figures[name] = figure
    return figures
