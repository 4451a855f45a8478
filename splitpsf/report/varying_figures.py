"""Figures of a PSF that varies across the field."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from splitpsf._checks import Array
from splitpsf.calibration.result import Calibration
from splitpsf.optics import VaryingMixture
from splitpsf.optics.shape import principal_axes
from splitpsf.report.style import fixed_figure, small_plot

_PLACES, _SAMPLES = 5, 48  # On each axis: the places that are shown, and the pixels of each.
_REACH = np.array([2.0, 3.0, 3.0])  # In FWHM: the core and its first ring.
_LEAST_SPAN = 0.05, 5.0  # Of a width, and in degrees: mere noise must not look like a trend.


def _places(psf: VaryingMixture) -> list[Array]:
    """Return the middles of a grid of cells, on each axis."""
    return [(np.arange(_PLACES) + 0.5) / _PLACES * length for length in psf.extent]


def psf_grids(psf: VaryingMixture, fwhm: Array) -> dict[str, Figure]:
    """Show planes through the PSF's origin, at a grid of places."""
    reach, names, places = fwhm * _REACH[-psf.ndim :], "zyx"[-psf.ndim :], _places(psf)
    reach[-2:], figures = reach[-2:].max(), {}
    local = [psf.at(place) for place in itertools.product(*places)]
    for down, across in [(1, 2), (0, 2), (0, 1)] if psf.ndim == 3 else [(0, 1)]:
        shown = [
            np.linspace(-1, 1, _SAMPLES if a in (down, across) else 1) for a in range(psf.ndim)
        ]
        axes = [x * far * (len(x) > 1) for x, far in zip(shown, reach)]
        tiles = np.array([each.on_axes(axes).squeeze() for each in local])
        tiles = np.pad(tiles / tiles.max(), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
        rows = np.split(tiles, _PLACES)
        figure = fixed_figure(3.7, 3.8)
        plot = figure.add_axes((0.17, 0.13, 0.81, 0.79), xlabel="x (µm)", ylabel="y (µm)")
        extent = 0, psf.extent[1], psf.extent[0], 0
        plot.imshow(np.block(list(map(list, rows))) ** 0.5, "magma", extent=extent, aspect="auto")
        size = f"{2 * reach[across]:.2g} × {2 * reach[down]:.2g} µm"
        plot.set_title(f"{names[across]}→ {names[down]}↓, each {size}", fontsize=10, pad=4)
        figures[names[across] + names[down]] = figure
    return figures


def shape_maps(psf: VaryingMixture, result: Calibration) -> dict[str, Figure]:
    """Map the model's widths and its tilt, and mark where beads lay."""
    local = [psf.at(place) for place in itertools.product(*_places(psf))]
    widths = 1000 * np.array([each.fwhm() for each in local])
    maps = {
        f"FWHM in {axis} (nm)": (
            each,
            np.nanmedian(each) * (1 + _LEAST_SPAN[0] * np.array([-1, 1])),
        )
        for axis, each in zip("zyx"[-psf.ndim :], widths.T)
        if np.isfinite(each).any()
    }
    if psf.ndim == 3:
        cosines = np.array([abs(principal_axes(each)[1][0, 0]) for each in local])
        maps["Tilt from z (°)"] = np.degrees(np.arccos(cosines.clip(0, 1))), [0, _LEAST_SPAN[1]]
    figures, (height, width) = {}, psf.extent
    for title, (values, least) in maps.items():
        figure, plot = small_plot(right=0.76, xlabel="x (µm)", ylabel="y (µm)")
        image = plot.imshow(
            values.reshape(_PLACES, -1), extent=(0, width, height, 0), aspect="auto"
        )
        image.set_clim(np.nanmin([*values, *least]), np.nanmax([*values, *least]))
        plot.plot(*result.fit.places.T[::-1], "o", ms=3.5, mfc="white", mec="black", mew=0.5)
        figure.colorbar(image, figure.add_axes((0.79, 0.17, 0.035, 0.76)))
        plot.set_title(title, fontsize=10, pad=4)
        figures[title] = figure
    return figures
