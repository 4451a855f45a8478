"""Figures that set the bead's image beside the model."""

import numpy as np
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from splitpsf.problems.bead import pool
from splitpsf.problems.calibration import Calibration
from splitpsf.report.style import DATA, GAUSSIAN, MODEL, new_plot, scale_bar


class BeadImage:
    """The sum of the used beads, shifted by whole voxels, with both models of it."""

    def __init__(self, result: Calibration) -> None:
        (self.bead,) = pool(result.fit.beads, most=1)
        (self.gaussian_bead,) = pool(result.gaussian.beads, most=1)
        self.result, self.names = result, "zyx"[-result.psf.ndim :]
        self.mean = self.bead.mean(result.psf)
        self.counts = np.where(self.bead.valid, self.bead.poisson.counts, np.nan)
        self.offsets = self.bead.grid.axes(self.bead.position)
        self.center = [int(np.abs(x).argmin()) for x in self.offsets]

    def sections(self) -> dict[str, Figure]:
        """Return one figure each for data, model and residual, with a panel for each plane."""
        if len(self.names) == 1:
            return {}
        brightness = PowerNorm(0.4, 0.8 * self.bead.background, self.mean.max(), clip=True)
        residual = (self.counts - self.mean) / np.sqrt(self.mean)
        return {
            "Data": self._section(self.counts, "magma", brightness, "photons"),
            "Model": self._section(self.mean, "magma", brightness, "photons"),
            "Residual": self._section(
                residual, "RdBu_r", Normalize(-5, 5), "(data − model) / noise"
            ),
        }

    def _section(self, volume: np.ndarray, colours: str, norm: Normalize, unit: str) -> Figure:
        planes = [(0, 1)] if volume.ndim == 2 else [(1, 2), (0, 2), (0, 1)]
        reach = self.result.fwhm * [4, 9, 9][-volume.ndim :]
        reach[-2:] = reach[-2:].max()
        near = [np.flatnonzero(np.abs(x) <= far) for x, far in zip(self.offsets, reach)]
        halves = np.array(self.bead.grid.voxel_size) / 2
        ends = [(x[i[0]] - half, x[i[-1]] + half) for x, i, half in zip(self.offsets, near, halves)]
        shapes = [
            float(np.clip(np.ptp(ends[down]) / np.ptp(ends[across]), 0.3, 1.6))
            for down, across in planes
        ]
        figure = Figure(
            figsize=(3.3, 0.8 + 0.3 * len(planes) + 2.7 * sum(shapes)), layout="constrained"
        )
        panels = figure.subplots(len(planes), squeeze=False, height_ratios=shapes)[:, 0]
        for panel, (down, across) in zip(panels, planes):
            index = [near[a] if a in (down, across) else [at] for a, at in enumerate(self.center)]
            picture = volume[np.ix_(*index)].reshape(len(near[down]), -1)
            extent = (*ends[across], *ends[down][::-1])
            shown = panel.imshow(picture, colours, norm, extent=extent, interpolation="nearest")
            panel.set(
                xticks=[],
                yticks=[],
                xlabel=self.names[across],
                ylabel=self.names[down],
                facecolor="#999999",
            )
            scale_bar(panel, float(np.ptp(ends[across])))
        bar = figure.colorbar(shown, ax=panels, location="top", label=unit, shrink=0.9, aspect=25)
        ticks = (
            np.asarray(norm.inverse(np.array([0.2, 0.5, 0.75, 0.97])))
            if isinstance(norm, PowerNorm)
            else [-4, -2, 0, 2, 4]
        )
        bar.set_ticks(
            sorted(
                {float(f"{tick:.2g}") for tick in ticks if float(f"{tick:.2g}") <= (norm.vmax or 0)}
            )
        )
        return figure

    def profiles(self) -> dict[str, Figure]:
        """Return, for each axis, the row of voxels through the peak, and both models along it."""
        figures = {}
        for axis, name in enumerate(self.names):
            offsets, reach = self.offsets[axis], 3 * self.result.fwhm[axis]
            line = tuple(slice(None) if a == axis else at for a, at in enumerate(self.center))
            near = np.abs(offsets) <= reach
            figure, plot = new_plot(xlabel=f"{name} (µm)", ylabel="photons")
            points = np.tile([x[at] for x, at in zip(self.offsets, self.center)], (300, 1))
            points[:, axis] = np.linspace(offsets[near][0], offsets[near][-1], 300)
            plot.plot(
                offsets[near],
                self.counts[line][near],
                "o",
                color=DATA,
                markersize=3.5,
                label="data",
                zorder=3,
            )
            for label, bead, psf, style in (
                ("model", self.bead, self.result.psf, {"color": MODEL}),
                (
                    "Gaussian",
                    self.gaussian_bead,
                    self.result.gaussian.psf,
                    {"color": GAUSSIAN, "linestyle": "--"},
                ),
            ):
                # Pooling may centre the two on different voxels.
                shift = self.bead.position - bead.position
                shift -= np.round(shift / bead.grid.voxel_size) * bead.grid.voxel_size
                signal = bead.photons * bead.grid.voxel_volume * bead.image_of(psf)(points + shift)
                plot.plot(points[:, axis], bead.background + signal, label=label, **style)  # type: ignore[arg-type]
            plot.set_ylim(bottom=0)
            plot.legend(
                frameon=False, fontsize=9, handlelength=1.4, loc="upper right", borderaxespad=0
            )
            figures[name] = figure
        return figures
