"""A PSF as a blur operator on any grid."""

import itertools

import numpy as np
from numpy.typing import DTypeLike
from pylops import LinearOperator
from scipy.special import ndtr

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.operators import Convolution, VaryingConvolution
from splitpsf.operators.separable import REACH, SeparableSum, gaussian_factors
from splitpsf.optics import PSF, GaussianMixture, Grid, SampledPSF, ScalarPSF, VaryingMixture
from splitpsf.optics.psf import FWHM_PER_SIGMA

# Samples of a Gaussian of this many voxels sum to its integral within 0.2%; narrower ones do not.
_NARROWEST = 0.6
_MOST_SUBSAMPLES = 64


def psf_blur(
    psf: PSF, grid: Grid, *, periodic: bool = False, dtype: DTypeLike = np.float64
) -> LinearOperator:
    """Return the operator from the photons of a source in each voxel to their expected counts.

    One photon at voxel ``i`` gives ``voxel volume × psf(x − xᵢ)``. Along an axis on which the
    PSF, or a kernel of a mixture, has a σ under 0.6 voxel, it is averaged over the voxel instead,
    so that no light is gained or lost.

    Nothing is rescaled, so photons mean what they mean for the PSF. Light that falls outside the
    grid is lost, and for a widefield mixture that can be most of it. A Born-Wolf PSF is 1 at its
    origin unless it is ``normalised``. A `VaryingMixture` blurs each source with its own PSF.

    Parameters
    ----------
    periodic
        Wrap around at the edges, which gives the engine an exact FFT x-step. The PSF is then cut
        to the grid's shape. Otherwise there are no sources outside the grid.
    """
    check_psf(psf, grid)
    shape = np.array(grid.shape)
    radius = np.minimum(support(psf, grid, widths=REACH), shape - 1).astype(int)
    taps = np.minimum(2 * radius + 1, shape) if periodic else 2 * radius + 1
    if isinstance(psf, VaryingMixture):
        if periodic:
            raise InputError(
                "a varying PSF has no periodic blur: give psf.at((y, x)) for one place"
            )
        psf.check_covers(grid)
        return varying_blur(psf, grid, taps, dtype)
    kernel = sample_kernel(psf, Grid(taps, grid.voxel_size))
    return Convolution(grid.shape, kernel, periodic=periodic, dtype=dtype)


def varying_blur(
    psf: VaryingMixture, grid: Grid, taps: Array, dtype: DTypeLike, less: PSF | None = None
) -> LinearOperator:
    """Return the blur by each place's own PSF, ``less`` another, on so many ``taps`` an axis."""
    kernels = np.array(
        [sample_kernel(each, Grid(taps, grid.voxel_size)) for each in psf.at_nodes()]
    )
    if less is not None:
        kernels -= sample_kernel(less, Grid(taps, grid.voxel_size))
    nodes = [knots / size for knots, size in zip(psf.nodes, grid.voxel_size[-2:])]
    table = kernels.reshape(*map(len, nodes), *taps)
    return VaryingConvolution(grid.shape, table, nodes, dtype=dtype)


def check_psf(psf: PSF, grid: Grid) -> None:
    """Refuse anything but a PSF with the grid's axes."""
    if not isinstance(psf, PSF):
        raise InputError(
            f"psf must be a PSF model such as a GaussianMixture, not {type(psf).__name__}: "
            "splitpsf.optics.SampledPSF makes one of samples"
        )
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid(shape, voxel_size), not {type(grid).__name__}")
    if psf.ndim != grid.ndim:
        raise InputError(
            f"psf has {psf.ndim} axes, but the image has {grid.ndim}: give a single plane a "
            "z axis of length 1, or use a PSF with the image's axes"
        )


def support(psf: PSF, grid: Grid, *, widths: float = 4.0) -> Array:
    """Return how many voxels the light spreads along each axis. It may be infinite."""
    if isinstance(psf, SampledPSF):
        return np.ceil(psf.reach / grid.voxel_size)
    if isinstance(psf, ScalarPSF):
        return np.ceil(psf.extent / grid.voxel_size)
    if not isinstance(psf, GaussianMixture):
        return np.full(grid.ndim, np.inf)
    return np.ceil((np.abs(psf.centers) + widths * psf.sigmas).max(axis=0) / grid.voxel_size)


def core_width(psf: PSF, grid: Grid) -> Array:
    """Return the full width at half maximum on each axis, in voxels."""
    widths = psf.fwhm()
    return np.where(np.isfinite(widths), widths, psf.reach) / grid.voxel_size


def sample_kernel(psf: PSF, grid: Grid) -> Array:
    """Return each voxel's share of the photons of a source on voxel ``n // 2``."""
    if isinstance(psf, GaussianMixture):
        axes = zip(grid.axes(grid.center), grid.voxel_size, psf.centers.T, psf.sigmas.T)
        rows = [_gaussian_shares(*axis) for axis in axes]
        return SeparableSum(rows, [np.arange(len(psf))] * grid.ndim).expand(psf.weights)
    if isinstance(psf, SampledPSF) and (samples := psf.own_samples(grid)) is not None:
        return samples
    sigmas = core_width(psf, grid) / FWHM_PER_SIGMA
    parts = np.where(sigmas < _NARROWEST, np.ceil(1 / sigmas), 1).astype(int)
    if parts.max() > _MOST_SUBSAMPLES:
        raise InputError(
            f"voxel_size {grid.voxel_size} is {parts.max()} times the PSF's σ: give both in µm"
        )
    return _averaged(psf, grid, parts) * grid.voxel_volume


def _gaussian_shares(coordinates: Array, size: float, centers: Array, sigmas: Array) -> Array:
    shares = size * gaussian_factors(coordinates, centers, sigmas)
    narrow = sigmas < _NARROWEST * size
    distance, width = np.abs(coordinates - centers[narrow, None]), sigmas[narrow, None]
    near, far = (distance - size / 2) / width, (distance + size / 2) / width
    shares[narrow] = np.where(near < REACH, ndtr(-near) - ndtr(-far), 0)
    return shares


def _averaged(psf: PSF, grid: Grid, parts: Array) -> Array:
    """Average ``parts`` samples along each axis of every voxel."""
    shifts = [((np.arange(n) + 0.5) / n - 0.5) * size for n, size in zip(parts, grid.voxel_size)]
    # Planes share their costly lateral factors, so the first axis is refined in one go.
    fine = Grid(
        (grid.shape[0] * parts[0], *grid.shape[1:]),
        (grid.voxel_size[0] / parts[0], *grid.voxel_size[1:]),
    )
    total = np.zeros(grid.shape)
    for shift in itertools.product(shifts[0][:1], *shifts[1:]):
        total += psf.render(fine, grid.center - shift).reshape(-1, parts[0], *grid.shape[1:]).sum(1)
    return total / parts.prod()
