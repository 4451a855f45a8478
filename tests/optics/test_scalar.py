import numpy as np
import pytest

from benchmarks.scenes import Microscope
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, Grid, SampledPSF, ScalarPSF


@pytest.mark.parametrize(("aperture", "index"), [(0.5, 1.0), (1.2, 1.333), (1.45, 1.518)])
@pytest.mark.parametrize("pinhole", [None, 1.0])
def test_theory_is_the_transform_of_a_pupil(aperture, index, pinhole, monkeypatch):
    microscope = Microscope(0.52, aperture, index, pinhole=pinhole)
    # That microscope excites at a shorter wavelength, which ours does not know.
    light = Microscope._widefield
    monkeypatch.setattr(Microscope, "_widefield", lambda self, _, *axes: light(self, 0.52, *axes))
    grid = Grid((9, 61, 61), microscope.fwhm / [2, 8, 8])
    modality = "confocal" if pinhole else "widefield"
    psf = ScalarPSF(
        wavelength=0.52, numerical_aperture=aperture, refractive_index=index, modality=modality
    )
    expected, found = microscope.light(*grid.axes(grid.center)), psf.render(grid)
    np.testing.assert_allclose(found, expected / expected.max(), atol=4e-3)
    points = np.stack(np.meshgrid(*grid.axes(grid.center), indexing="ij"), axis=-1)
    np.testing.assert_allclose(psf(points[:, ::9, ::7]), found[:, ::9, ::7], atol=1e-6)
    assert psf.normalised(grid).render(grid).sum() * grid.voxel_volume == pytest.approx(1)


def test_samples_are_interpolated_and_hold_one_photon():
    model, size = Gaussian([0.3, 0.2]), (0.12, 0.1)
    psf, other = SampledPSF(7 * model.render(Grid((26, 21), size)), size), Grid((60, 50), 0.07)
    np.testing.assert_allclose(psf.render(other), model.render(other), atol=2e-3)
    points = np.random.default_rng(0).normal(0, 0.6, (200, 2))
    np.testing.assert_allclose(psf(points), model(points), atol=2e-3)
    np.testing.assert_allclose(psf.fwhm(), model.fwhm(), rtol=0.02)


@pytest.mark.parametrize("samples", [np.zeros(5), [1, -1], [np.nan], np.ones((2,) * 4)])
def test_bad_samples_are_named(samples):
    with pytest.raises(InputError, match="samples"):
        SampledPSF(samples, 0.1)
