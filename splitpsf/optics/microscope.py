"""The virtual microscope: point sources in, camera images out."""

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, finite, non_negative, whole_number
from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera
from splitpsf.optics.grid import Grid
from splitpsf.optics.psf import PSF, as_points


def intensity(
    psf: PSF, targets: Grid | ArrayLike, positions: ArrayLike, photons: ArrayLike
) -> Array:
    """Return ``Σ photons × psf(target − position)`` on a grid, or at points ``(..., ndim)``.

    For a mixture, many sources go through the fast Gauss transform. Its error is at most 1e-9
    of what all sources would give if every kernel's peak fell on the target.
    """
    sources = as_points("positions", positions, psf.ndim).reshape(-1, psf.ndim)
    weights = broadcast("photons", non_negative("photons", photons), (len(sources),))
    if not isinstance(targets, Grid):
        points = as_points("targets", targets, psf.ndim)
        flat = psf.superpose(sources, weights, points.reshape(-1, psf.ndim))
        return flat.reshape(points.shape[:-1])
    if targets.ndim != psf.ndim:
        raise InputError(f"grid has {targets.ndim} axes, but the PSF has {psf.ndim}")
    return psf.superpose(sources, weights, targets)


def expected_counts(
    psf: PSF,
    grid: Grid,
    positions: ArrayLike,
    photons: ArrayLike,
    *,
    background: ArrayLike = 0.0,
    peak_snr: float | None = None,
) -> Array:
    """Return each voxel's mean count, ``background + voxel volume × intensity``.

    Parameters
    ----------
    positions
        The sources in µm, of shape ``(sources, ndim)``.
    peak_snr
        If given, the exposure (sources and background alike) is scaled to this peak
        signal-to-noise ratio in dB: ``10 log₁₀(highest mean² / average mean)``, the denominator
        being the average variance of Poisson noise.
    """
    level = broadcast("background", non_negative("background", background), grid.shape)
    mean = level + grid.voxel_volume * intensity(psf, grid, positions, photons)
    return mean if peak_snr is None else mean * exposure_for(mean, peak_snr)


def exposure_for(mean: Array, peak_snr: float) -> float:
    """Return the factor that gives these mean counts a peak signal-to-noise ratio in dB."""
    if not mean.any():
        raise InputError("peak_snr cannot be reached in an image with no light")
    decibels = np.clip(finite("peak_snr", peak_snr), -300, 300)
    return float(10 ** (decibels / 10) * mean.mean() / mean.max() ** 2)


def simulate(
    psf: PSF,
    grid: Grid,
    positions: ArrayLike,
    photons: ArrayLike,
    *,
    background: ArrayLike = 0.0,
    peak_snr: float | None = None,
    camera: Camera | None = None,
    seed: int | np.random.SeedSequence = 0,
) -> Array:
    """Draw Poisson counts about ``expected_counts``; with a camera, return its grey values."""
    mean = expected_counts(psf, grid, positions, photons, background=background, peak_snr=peak_snr)
    if mean.max() > 1e15:
        raise InputError(f"photons and background give a mean count of {mean.max():g}: too bright")
    counts = np.random.default_rng(seed).poisson(mean)
    return counts if camera is None else camera.to_grey(counts)


def scatter_beads(
    grid: Grid, count: int, clearance: ArrayLike, *, seed: int | np.random.SeedSequence = 0
) -> Array:
    """Return random positions for beads near the middle plane. A lone one is near the centre.

    They keep ``clearance`` µm from each other and half of it from the edges, or as much as fits.
    """
    rng, size = np.random.default_rng(seed), np.array(grid.voxel_size)
    extent = (np.array(grid.shape) - 1) * size
    lateral = min(grid.ndim, 2)
    roomy = (np.prod(extent[-lateral:]) / (3 * whole_number("count", count))) ** (1 / lateral)
    gap = min(float(non_negative("clearance", clearance)), roomy, extent[-lateral:].min() / 2)
    positions = grid.center + rng.uniform(-1, 1, (count, grid.ndim)) * size
    for index in range(count if count > 1 else 0):
        trials = rng.uniform(gap / 2, extent[-lateral:] - gap / 2, (30, lateral))
        distances = np.linalg.norm(trials[:, None] - positions[:index, -lateral:], axis=2)
        positions[index, -lateral:] = trials[distances.min(axis=1, initial=gap).argmax()]
    return positions
