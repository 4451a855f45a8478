"""Simulated beads whose truth is known. The tests use them too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from splitpsf.functionals import deviance
from splitpsf.optics import BornWolf, Grid
from splitpsf.problems import fit_bead

VOXEL = np.array([0.2, 0.065, 0.065])
OFF_CENTRE = np.array([0.037, 0.011, -0.023])
BACKGROUND = 3.5
APERTURE, INDEX = 1.45, 1.518
# The paper's wavenumber has the refractive index in it, which makes its PSF wider.
PAPER_WAVELENGTH, SHARP_WAVELENGTH = 0.474 * INDEX, 0.474


@dataclass(frozen=True, eq=False)
class Stack:
    """The noise-free image of a bead, and counts drawn from it."""

    mean: np.ndarray
    voxel_size: np.ndarray
    seed: int = 1

    @cached_property
    def counts(self):
        return np.random.default_rng(self.seed).poisson(self.mean)

    @cached_property
    def gaussian_error(self):
        return fit_bead(self.mean, self.voxel_size, background=BACKGROUND).deviance

    def truth_error(self, model_mean):
        """Return a model's deviance from the noise-free image, over the best Gaussian's."""
        return deviance(self.mean, model_mean) / self.gaussian_error


def born_wolf(wavelength=PAPER_WAVELENGTH):
    return BornWolf(wavelength=wavelength, numerical_aperture=APERTURE, refractive_index=INDEX)


def bead(
    wavelength=PAPER_WAVELENGTH, peak=215, *, shape=(101, 81, 81), voxel=VOXEL, shift=0.0, seed=1
):
    """Return a Born-Wolf bead near the centre, moved by ``shift`` voxels."""
    grid = Grid(shape, voxel)
    image = born_wolf(wavelength).render(grid, grid.center + OFF_CENTRE + shift * voxel)
    return Stack(BACKGROUND + peak * image, voxel, seed)


def paper_bead(**changes):
    """Return the paper's simulated bead."""
    return bead(**changes)


def sharp_bead(**changes):
    """Return the paper's bead at the physical wavelength, and brighter."""
    return bead(SHARP_WAVELENGTH, 500, **{"seed": 0} | changes)


def aberrated_bead(*, spherical=0.0, astigmatism=0.0, twin=None, shape=(61, 65, 65), peak=215):
    """Return a bead through a pupil with Zernike terms, in radians RMS, or with a second lobe."""
    grid, frequency = Grid(shape, VOXEL), 2 * np.pi * APERTURE / PAPER_WAVELENGTH
    u = np.linspace(-1, 1, 129)
    squares = u[:, None] ** 2 + u**2
    phase = spherical * np.sqrt(5) * (6 * squares**2 - 6 * squares + 1)
    phase += astigmatism * np.sqrt(6) * (u[:, None] ** 2 - u**2)

    def image(position):
        z, y, x = grid.axes(position)
        defocus = z[:, None, None] * frequency * APERTURE / (2 * INDEX) * squares
        down, across = (np.exp(1j * frequency * np.outer(axis, u)) for axis in (y, x))
        return np.abs(down @ ((squares <= 1) * np.exp(1j * (phase + defocus))) @ across.T) ** 2

    lobes = [0.0] if twin is None else [-np.divide(twin, 2), np.divide(twin, 2)]
    total = sum(image(grid.center + OFF_CENTRE + lobe) for lobe in lobes)
    return Stack(BACKGROUND + peak * total / total.max(), VOXEL)
