"""Figures that set the bead's image beside the model."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from splitpsf._checks import Array
from splitpsf.beads.pooling import pool
from splitpsf.calibration.result import Calibration
from splitpsf.report.style import DATA, GAUSSIAN, MODEL, picture_uri, small_plot

_GAMMA = 0.5
_RESIDUAL_RANGE = 5
# How far the sections reach from the peak, in FWHM along z, y and x.
_REACH = np.array([4.0, 8.0, 8.0])


class Section(NamedTuple):
    """One plane through the peak: inline pictures of data, model and residual, and their scale.

    ``width``, ``height`` and the length of the scale ``bar`` are in µm.
    """

    across: str
    down: str
    width: float
    height: float
    bar: float
    pictures: dict[str, str]


class ColourBar(NamedTuple):
    """An inline strip of colours, and the values at its left end, middle and right end."""

    unit: str
    picture: str
    ticks: list[str]


class BeadImage:
    """The sum of the used beads above their background, with both models of it."""

    def __init__(self, result: Calibration) -> None:
        (self.bead,) = pool(result.fit.beads, most=1)
        self.result, self.names = result, "zyx"[-result.psf.ndim :]
        poisson = self.bead.poisson
        self.data = np.where(self.bead.valid, poisson.counts - poisson.background, np.nan)
        self.model = self.bead.signal(result.fit.mean_psf)
        self.offsets = self.bead.grid.axes(self.bead.position)
        self.center = [int(np.abs(x).argmin()) for x in self.offsets]
        # A model that does not fall to half within its reach has no width.
        self.fwhm = np.fmin(result.fwhm, np.ptp(result.window, axis=1))

    def sections(self) -> list[Section]:
        """Return the orthogonal planes through the peak."""
        ndim, top = len(self.names), self.model.max()
        reach = self.fwhm * _REACH[-ndim:]
        reach[-2:] = reach[-2:].max()
        near = [self._within(axis, far) for axis, far in enumerate(reach)]
        lengths = [len(index) * size for index, size in zip(near, self.result.voxel_size)]
        noise = np.sqrt(self.model + self.bead.poisson.background)
        sections = []
        for down, across in {1: [], 2: [(0, 1)], 3: [(1, 2), (0, 2), (0, 1)]}[ndim]:
            index = [near[a] if a in (down, across) else [at] for a, at in enumerate(self.center)]
            data, model, unit = (
                volume[np.ix_(*index)].reshape(len(near[down]), -1)
                for volume in (self.data, self.model, noise)
            )
            pictures = {
                "Data": picture_uri(np.clip(data / top, 0, 1) ** _GAMMA, "magma"),
                "Model": picture_uri(np.clip(model / top, 0, 1) ** _GAMMA, "magma"),
                "Residual": picture_uri(
                    (1 + (data - model) / unit / _RESIDUAL_RANGE) / 2, "RdBu_r"
                ),
            }
            names, width = (self.names[across], self.names[down]), lengths[across]
            sections.append(Section(*names, width, lengths[down], _round_down(width / 3), pictures))
        return sections

    def colour_bars(self) -> list[ColourBar]:
        """Return the scales of data, model and residual."""
        ramp, top = np.linspace(0, 1, 128)[None], self.model.max()
        levels = (float(f"{top * share ** (1 / _GAMMA):.2g}") for share in (0, 0.5, 1))
        ticks = [f"{level / 1000:g}k" if level >= 10_000 else f"{level:g}" for level in levels]
        light = ColourBar("photons", picture_uri(ramp, "magma"), ticks)
        limits = [f"−{_RESIDUAL_RANGE}", "0", f"+{_RESIDUAL_RANGE}"]
        return [light, light, ColourBar("× noise", picture_uri(ramp, "RdBu_r"), limits)]

    def profiles(self) -> dict[str, Figure]:
        """Return, for each axis, the row of voxels through the peak, and both models along it."""
        figures = {}
        for axis, name in enumerate(self.names):
            near = self._within(axis, 3 * self.fwhm[axis])
            line = tuple(near if a == axis else at for a, at in enumerate(self.center))
            offsets = self.offsets[axis][near]
            points = np.tile([x[at] for x, at in zip(self.offsets, self.center)], (300, 1))
            points[:, axis] = along = np.linspace(offsets[0], offsets[-1], len(points))
            model, gaussian = self._models(points)
            figure, plot = small_plot(xlabel=f"{name} (µm)", ylabel="photons above background")
            plot.plot(offsets, self.data[line], "o", color=DATA, ms=3.5, label="data", zorder=3)
            plot.plot(along, model, color=MODEL, label="model")
            plot.plot(along, gaussian, "--", color=GAUSSIAN, label="Gaussian")
            plot.legend(
                frameon=False, fontsize=9, handlelength=1.4, loc="upper right", borderaxespad=0
            )
            figures[name] = figure
        return figures

    def _models(self, points: Array) -> tuple[Array, Array]:
        """Return the mixture and the Gaussian at these offsets, above the mixture's background."""
        fit, other, volume = self.result.fit, self.result.gaussian, self.bead.grid.voxel_volume
        pairs = list(zip(fit.beads, other.beads))
        shift = np.mean([mine.position - its.position for mine, its in pairs], axis=0)
        rise = sum(its.background - mine.background for mine, its in pairs)
        photons = sum(bead.photons for bead in other.beads)
        return (
            self.bead.photons * volume * self.bead.image_of(fit.mean_psf)(points),
            rise + photons * volume * self.bead.image_of(other.psf)(points + shift),
        )

    def _within(self, axis: int, reach: float) -> Array:
        """Return the indices along an axis that are this near the peak, and inside the window."""
        offsets, (low, high) = self.offsets[axis], self.result.window[axis]
        slack = 0.5 * self.result.voxel_size[axis]
        inside = (offsets >= max(-reach, low) - slack) & (offsets <= min(reach, high) + slack)
        return np.flatnonzero(inside)


def _round_down(length: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten that is no longer than this."""
    power = 10 ** math.floor(math.log10(length))
    return max(step * power for step in (1, 2, 5) if step == 1 or step * power <= length)
