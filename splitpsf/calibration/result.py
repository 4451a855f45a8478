"""What a calibration returns."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from splitpsf._checks import Array
from splitpsf.beads.pooling import neighbours
from splitpsf.beads.sorting import Candidate
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.camera.counts import Counts
from splitpsf.optics import Camera, GaussianMixture, Grid
from splitpsf.optics.shape import principal_axes


@dataclass(frozen=True, eq=False)
class Calibration:
    """A PSF, and all that went into it. Lengths are in µm.

    Attributes
    ----------
    fit, gaussian
        The mixture and the best single Gaussian, each with the used beads' windows as it fits them.
    fwhm
        Measured on the data's profiles, less the bead's own size if its diameter was given.
    candidates
        Every spot that was found. Used ones have the fit's position, photons and background.
    counts
        For each stack, its camera and its masks.
    notes
        Warnings for the user. ``distrust`` comes first.
    error
        The model's relative L2 error, as its own check estimates it.
    distrust
        Why the model failed that check, as a warning; None if it passed.
    """

    method: str
    fit: PSFFit = field(repr=False)
    gaussian: PSFFit = field(repr=False)
    fwhm: Array
    candidates: tuple[Candidate, ...] = field(repr=False)
    counts: tuple[Counts, ...] = field(repr=False)
    bead_diameter: float
    notes: tuple[str, ...]
    error: float = field(default=np.nan, kw_only=True)
    distrust: str | None = field(default=None, kw_only=True)

    @property
    def psf(self) -> GaussianMixture:
        """The model."""
        return self.fit.psf

    @property
    def camera(self) -> Camera:
        """The first stack's camera."""
        return self.counts[0].camera

    @property
    def used(self) -> list[Candidate]:
        """The candidates that the model was fitted to."""
        return [candidate for candidate in self.candidates if candidate.reason is None]

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """That of the stacks."""
        return self.fit.beads[0].grid.voxel_size

    @property
    def voxels(self) -> int:
        """The number of voxels that the deviances sum over."""
        return sum(int(bead.valid.sum()) for bead in self.fit.beads)

    @property
    def reduced_deviance(self) -> float:
        """Twice the deviance per voxel, which is about 1 if only noise is left."""
        return 2 * self.fit.deviance / self.voxels

    @cached_property
    def deviance(self) -> float:
        """The deviance with one background level for each bead, which is what ``psf.json`` states.

        ``fit.deviance`` and `reduced_deviance` also allow for slopes, drift and stripes.
        """
        return _flat_deviance(self.fit)

    @cached_property
    def gaussian_deviance(self) -> float:
        """As `deviance`, for the single Gaussian."""
        return _flat_deviance(self.gaussian)

    @property
    def trusted(self) -> bool:
        """Whether all stacks have Poisson noise, so that photons and deviances have a scale.

        For the model's own check, see ``distrust``.
        """
        return all(counts.trusted for counts in self.counts)

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        return principal_axes(self.psf)

    @property
    def principal_fwhm(self) -> Array:
        """The model's FWHM along its own axes, longest first."""
        return self._principal[0]

    @property
    def tilt(self) -> float:
        """The angle in degrees between the model's longest axis and z. NaN without a z axis."""
        if self.psf.ndim < 3:
            return np.nan
        return float(np.degrees(np.arccos(min(abs(self._principal[1][0, 0]), 1))))

    @property
    def window(self) -> Array:
        """For each axis, the lowest and the highest offset at which data bear on the model."""
        ends = [[(x[0], x[-1]) for x in bead.grid.axes(bead.position)] for bead in self.fit.beads]
        return np.median(ends, axis=0)

    @property
    def grid(self) -> Grid:
        """The largest centred grid within the window."""
        return Grid.within(self.window, self.voxel_size)

    def with_notes(self, *notes: str) -> Self:
        """Return the same calibration with these warnings, without computing anything again."""
        result = copy.copy(self)
        first = [] if self.distrust is None else [self.distrust]
        object.__setattr__(result, "notes", (*first, *(n for n in notes if n != self.distrust)))
        return result


def _flat_deviance(fit: PSFFit) -> float:
    means = (bead.background + neighbours(bead) + bead.signal(fit.psf) for bead in fit.beads)
    return sum(bead.poisson.of_mean(np.maximum(m, 1e-9)) for bead, m in zip(fit.beads, means))
