"""Specimens to deconvolve, imaged through optics that share no code with splitpsf.

A specimen goes on past the image's sides, so light comes in from outside, as it does in practice.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from benchmarks.scenes import Microscope

MICROSCOPES = {
    "widefield": (Microscope(0.52, 1.4, 1.518), (0.2, 0.08, 0.08)),
    "confocal": (Microscope(0.52, 1.4, 1.518, pinhole=1.0), (0.15, 0.06, 0.06)),
}
# The brightest voxel's mean count above the background, and that background.
LIGHT = {"dim": (50, 3.0), "bright": (1000, 10.0)}
BEYOND = 16  # Voxels of specimen on each side of the image.


def _deposit(shape, points, amounts):
    """Return points of light as blobs that are about as narrow as voxels can hold."""
    volume = np.zeros(shape, np.float32)
    inside = ((points >= 0) & (points < np.array(shape) - 1)).all(axis=1)
    low, share = np.divmod(points[inside], 1)
    for corner in np.ndindex(2, 2, 2):
        weights = np.where(corner, share, 1 - share).prod(axis=1) * amounts[inside]
        np.add.at(volume, tuple((low + corner).astype(int).T), weights)
    return gaussian_filter(volume, (0.5, 0.8, 0.8))


def _places(rng, shape, count):
    return rng.uniform([0.2, 0, 0], [0.8, 1, 1], (count, 3)) * shape


def filaments(rng, shape, voxel):
    """Return curves that wander, mostly within planes."""
    count = max(3, shape[1] // 5)
    turns = rng.normal(0, 0.025, (count, 4 * shape[1], 3)).cumsum(axis=1)
    ways = (rng.normal(size=(count, 1, 3)) + turns) * [0.25, 1, 1]
    ways *= 0.3 * voxel[2] / np.linalg.norm(ways, axis=2, keepdims=True)
    paths = (ways / voxel).cumsum(axis=1)
    paths += _places(rng, shape, count)[:, None] - paths[:, [2 * shape[1]]]
    amounts = np.repeat(rng.uniform(0.4, 1, count), paths.shape[1])
    return _deposit(shape, paths.reshape(-1, 3), amounts)


def bodies(rng, shape, voxel):
    """Return solid ellipsoids and thick shells."""
    volume = np.zeros(shape, np.float32)
    for number, center in enumerate(_places(rng, shape, max(4, np.prod(shape) // 60_000))):
        radii = rng.uniform(6, 16) * voxel[2] * rng.uniform(0.8, 1.25, 3)
        axes = [(np.arange(n) - c) * d / r for n, c, d, r in zip(shape, center, voxel, radii)]
        distance = sum(x**2 for x in np.ix_(*axes))
        volume[(distance < 1) & (distance > 0.4 * (number % 3 == 2))] = rng.uniform(0.4, 1)
    return gaussian_filter(volume, 0.5)


def spots(rng, shape, voxel):
    """Return vesicles under the resolution limit."""
    count = max(5, np.prod(shape) // 4000)
    return _deposit(shape, _places(rng, shape, count), rng.uniform(0.3, 1, count))


SPECIMENS = {each.__name__: each for each in (filaments, bodies, spots)}


@dataclass(frozen=True, eq=False)
class Recording:
    """Counts, the photons of the sources within them, and the PSF's samples, which sum to 1."""

    counts: np.ndarray
    truth: np.ndarray
    kernel: np.ndarray
    voxel: tuple
    background: float

    def error(self, estimate):
        """Return the relative error at the best scale, as each PSF counts photons its own way."""
        a, b = (np.ravel(each).astype(float) for each in (estimate, self.truth))
        return float(np.sqrt(max(1 - (a @ b) ** 2 / ((a @ a) * (b @ b)), 0)))


def record(modality, specimen, light, shape=(40, 200, 200), seed=0):
    """Image a specimen, given by name or as a function like those above."""
    microscope, voxel = MICROSCOPES.get(modality, modality)
    (peak, background), rng = LIGHT.get(light, light), np.random.default_rng(seed)
    whole = shape[0], *(n + 2 * BEYOND for n in shape[1:])
    volume = SPECIMENS.get(specimen, specimen)(rng, whole, np.array(voxel))
    reach = [shape[0] - 1, 100, 100] if microscope.pinhole is None else [14, 16, 16]
    kernel = microscope.light(*(np.arange(-n, n + 1) * d for n, d in zip(reach, voxel)))
    kernel = (kernel / kernel.sum()).astype(np.float32)
    inside = slice(None), *[slice(BEYOND, -BEYOND)] * 2
    mean = np.maximum(fftconvolve(volume, kernel, "same")[inside], 0)
    scale = peak / mean.max()
    counts = rng.poisson(background + scale * mean).astype(np.float32)
    return Recording(counts, scale * volume[inside], kernel, voxel, background)
