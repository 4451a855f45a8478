import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pyotf.otf import HanserPSF

from splitpsf.errors import InputError
from splitpsf.functionals import deviance
from splitpsf.optics import (
    BornWolf,
    Camera,
    Gaussian,
    GaussianMixture,
    Grid,
    expected_counts,
    intensity,
    simulate,
    theoretical_gaussian,
)

OPTICS = {"wavelength": 0.474, "numerical_aperture": 1.45, "refractive_index": 1.518}


def random_mixture(ndim, kernels=5, seed=0):
    rng = np.random.default_rng(seed)
    shape = (kernels, ndim)
    return GaussianMixture(
        rng.uniform(1, 2, kernels), rng.normal(0, 0.2, shape), rng.uniform(0.1, 0.4, shape)
    )


def by_formula(mixture, points):
    parts = scipy.stats.norm.pdf(points[..., None, :], mixture.centers, mixture.sigmas)
    return parts.prod(axis=-1) @ mixture.weights


def points_of(grid, origin=0.0):
    return np.stack(np.meshgrid(*grid.axes(origin), indexing="ij"), axis=-1)


def test_born_wolf_matches_pyotf():
    grid = Grid((9, 41, 41), (0.2, 0.065, 0.065))
    # A huge index, with z scaled to match, makes pyotf paraxial.
    depths = (np.arange(9) - 4) * 200.0 * 100 / 1.518
    oracle = HanserPSF(
        wl=474, na=1.45, ni=100, res=65, size=411, zrange=depths, vec_corr="none", condition="none"
    ).PSFi[:, 185:226, 185:226]
    assert np.abs(BornWolf(**OPTICS).render(grid) - oracle / oracle.max()).max() < 0.002


@pytest.mark.parametrize(("z", "r"), [(0, 0.3), (2, 0), (10, 3.7), (-40, 20), (0, 30)])
def test_born_wolf_quadrature_holds_far_from_focus(z, r):
    k = 2 * np.pi / 0.474
    rho = np.linspace(0, 1, 200_001)
    field = scipy.special.j0(k * 1.45 * r * rho) * np.exp(-1j * k * z * (1.45 * rho) ** 2 / 3.036)
    expected = abs(2 * scipy.integrate.simpson(field * rho, x=rho)) ** 2
    assert BornWolf(**OPTICS)([z, 0, r]) == pytest.approx(expected, rel=1e-5)


def test_born_wolf_explains_the_simulated_stack(data):
    counts = tifffile.imread(data / "simulated/sharp.tif")
    grid, psf = Grid(counts.shape, (0.2, 0.065, 0.065)), BornWolf(**OPTICS)
    mean = 3.5 + 500 * psf.render(grid, grid.center + np.array([0.037, 0.011, -0.023]))
    assert deviance(counts, mean) == pytest.approx(355_133, abs=1)
    np.testing.assert_allclose(psf.fwhm(), [0.605, 0.165, 0.165], rtol=0.025)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["mixture", "born-wolf"])
def test_grid_points_gradient_and_stretch_agree(kind, ndim):
    psf = random_mixture(ndim) if kind == "mixture" else BornWolf(**OPTICS, ndim=ndim, defocus=0.3)
    grid = Grid((5, 6, 7)[-ndim:], 0.09)
    points = points_of(grid, grid.center)
    np.testing.assert_allclose(psf.render(grid), psf(points), atol=1e-10)
    value, *slopes = psf.with_gradient([np.array([x + 1, x]) for x in grid.axes(grid.center)])[1]
    np.testing.assert_allclose(value, psf(points), atol=1e-10)
    for slope, shift in zip(slopes, 1e-6 * np.eye(ndim), strict=True):
        np.testing.assert_allclose(
            slope, (psf(points + shift) - psf(points - shift)) / 2e-6, atol=1e-6
        )
    factors = np.array([1.7, 1.2, 1.2])[-ndim:]
    ratio = psf.stretched(factors)(points * factors) / psf(points)
    np.testing.assert_allclose(ratio, ratio.flat[0], rtol=1e-6)


@given(st.integers(1, 3), st.integers(1, 250), st.integers(0, 99))
def test_mixture_renders_as_its_formula(ndim, kernels, seed):
    mixture, grid = random_mixture(ndim, kernels, seed), Grid((9, 8, 7)[:ndim], 0.4)
    expected = by_formula(mixture, points_of(grid, 0.3))
    np.testing.assert_allclose(mixture.render(grid, 0.3), expected, atol=1e-11 * expected.max())


@given(st.integers(0, 99))
def test_mode_is_the_highest_point(seed):
    mixture = random_mixture(2, seed=seed)
    assert mixture(mixture.mode()) >= mixture.render(Grid((101, 101), 0.02)).max() * (1 - 1e-9)


def test_gaussian_fwhm():
    np.testing.assert_allclose(Gaussian([0.3, 0.1]).fwhm(), [0.70645, 0.23548], rtol=1e-4)


def test_theoretical_widefield_gaussian_has_the_papers_widths():
    np.testing.assert_allclose(
        theoretical_gaussian(**OPTICS).sigma, [0.267, 0.074, 0.074], atol=6e-4
    )


@pytest.mark.parametrize("pinhole", [0.001, 0.3, 1.0, 2.5])
def test_theoretical_confocal_gaussian_has_the_curvature_of_the_confocal_psf(pinhole):
    laser, emission = BornWolf(**OPTICS), BornWolf(**OPTICS | {"wavelength": 0.52})
    radii, weights = scipy.special.roots_sh_legendre(40)
    r, angle = np.meshgrid(radii * pinhole * 0.61 * 0.474 / 1.45, np.arange(32) * np.pi / 16)
    disc = np.stack([0 * r, r * np.sin(angle), r * np.cos(angle)], axis=-1)

    def confocal(point):
        return laser(point) * np.sum(emission(point + disc) * weights * radii)

    expected = [
        1e-3 / np.sqrt(-2 * np.log(confocal(p) / confocal(0 * p))) for p in 1e-3 * np.eye(3)
    ]
    found = theoretical_gaussian(
        **OPTICS | {"wavelength": 0.52}, modality="confocal", excitation=0.474, pinhole=pinhole
    )
    np.testing.assert_allclose(found.sigma, expected, rtol=1e-3)


@pytest.mark.parametrize("sources", [0, 3, 300])
def test_sources_superpose_on_grids_and_at_points(sources):
    rng = np.random.default_rng(0)
    mixture, grid = random_mixture(3, 2), Grid((6, 7, 8), 0.3)
    positions, photons = rng.uniform(-4, 5, (sources, 3)), rng.uniform(1, 9, sources)
    points = points_of(grid)
    expected = by_formula(mixture, points[..., None, :] - positions) @ photons
    np.testing.assert_allclose(intensity(mixture, grid, positions, photons), expected, atol=1e-5)
    np.testing.assert_allclose(intensity(mixture, points, positions, photons), expected, atol=1e-5)


def test_simulated_noise_is_poisson_behind_the_camera():
    grid, psf, camera = Grid((200, 200), 0.05), Gaussian([1, 1]), Camera(offset=100, gain=2)
    mean = expected_counts(psf, grid, [grid.center], 1e5, background=2)
    assert mean.sum() == pytest.approx(1e5 + 2 * 200**2, rel=1e-4)
    grey = simulate(psf, grid, [grid.center], 1e5, background=2, camera=camera)
    scores = ((grey - 100) / 2 - mean) / np.sqrt(mean)
    assert abs(scores.mean()) < 0.02
    assert scores.std() == pytest.approx(1, abs=0.02)


def test_exposure_reaches_the_peak_snr():
    grid = Grid((21, 21), 0.1)
    mean = expected_counts(Gaussian([0.2, 0.2]), grid, [[1, 1]], 50, background=1, peak_snr=20)
    assert mean.max() ** 2 / mean.mean() == pytest.approx(100)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: BornWolf(**OPTICS | {"wavelength": 474}), "nm"),
        (lambda: BornWolf(**OPTICS | {"refractive_index": 1.0}), "numerical_aperture"),
        (lambda: Gaussian([0.1, -1]), "sigma"),
        (lambda: GaussianMixture([1, 1], [[0, 0]], 1), "centers"),
        (lambda: Grid((3, 3), (1, 1, 1)), "voxel_size"),
        (lambda: Gaussian([1, 1]).render(Grid(5, 1)), "grid"),
        (lambda: Gaussian([1, 1])([1, 2, 3]), "points"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(InputError, match=named):
        build()
