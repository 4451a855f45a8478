"""A user's own PSF needs only the documented methods."""

import numpy as np
import pytest

from splitpsf.errors import InputError
from splitpsf.optics import PSF, Gaussian, Grid, simulate
from splitpsf.problems import deconvolve, fit_bead, localize

GRID = Grid((13, 32, 32), (0.2, 0.08, 0.08))
SIGMA, SOURCES = np.array([0.3, 0.12, 0.12]), np.array([[1.2, 0.8, 0.8], [1.4, 1.76, 1.68]])


class Bell(PSF):
    ndim = 3
    reach = 4 * SIGMA

    def at_points(self, points):
        return np.exp(-np.sum((points / SIGMA) ** 2, axis=1) / 2) / np.prod(SIGMA) / 15.74961


class EarlyBell(PSF):
    """A subclass as version 0.1.0 needed it."""

    ndim, reach, _at = 3, Bell.reach, Bell.at_points
    with_gradient = Gaussian(SIGMA).with_gradient

    def _on(self, axes):
        return Bell().on_axes(axes)

    def stretched(self, factors):
        return self


@pytest.mark.parametrize("psf", [Bell(), EarlyBell()])
def test_it_is_rendered_localised_with_and_deconvolved_with(psf):
    np.testing.assert_allclose(psf.render(GRID), Gaussian(SIGMA).render(GRID), 1e-5, 1e-9)
    np.testing.assert_allclose(psf.fwhm(), 2.35482 * SIGMA, rtol=1e-3)
    counts = simulate(psf, GRID, SOURCES, 2e4, background=3)
    found = localize(counts, psf, GRID.voxel_size)
    assert (np.abs(found.positions - SOURCES) < 4 * found.position_uncertainty).all()
    np.testing.assert_allclose(found.photons, 2e4, rtol=0.03)
    sharp = deconvolve(counts, psf, GRID.voxel_size, background=3, regulariser="l1", tol=0.01).x
    assert sharp[5:8, 9:12, 9:12].sum() == pytest.approx(2e4, rel=0.1)


def test_its_gradient_is_found_by_differences():
    axes = [np.random.default_rng(n).normal(0, 0.2, (2, 3 + n)) for n in range(3)]
    exact = Gaussian(SIGMA).with_gradient(axes)
    np.testing.assert_allclose(Bell().with_gradient(axes), exact, rtol=1e-5)


def test_fitting_its_widths_names_what_is_missing():
    counts = simulate(Bell(), GRID, SOURCES[0], 2e4, background=3)
    with pytest.raises(InputError, match="does not define stretched"):
        fit_bead(counts, GRID.voxel_size, model=Bell())
