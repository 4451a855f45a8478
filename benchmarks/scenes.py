"""Simulated volumes of filaments, solid bodies and spots, and their images."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.signal

from splitpsf.optics import Grid
from splitpsf.optics.scalar import ScalarPSF

VOXELS = {"widefield": (0.2, 0.065, 0.065), "confocal": (0.15, 0.06, 0.06)}
# The brightest voxel's photons from the sample, and the background.
LIGHT = {"dim": (40, 2), "bright": (400, 10)}
# The sample goes on for these many voxels beyond the image, and its light comes in from there.
BEYOND = (2, 20, 20)


def points(shape, places, weights, sigma):
    """Return Gaussians of ``sigma`` voxels at places between the voxels."""
    volume, corner = np.zeros(shape), np.floor(places).astype(int)
    for shift in np.ndindex(2, 2, 2):
        at = corner + shift
        inside = ((at >= 0) & (at < shape)).all(axis=1)
        shares = weights * (1 - np.abs(places - at)).prod(axis=1)
        np.add.at(volume, tuple(at[inside].T), shares[inside])
    return scipy.ndimage.gaussian_filter(volume, sigma, mode="constant")


def filaments(shape, voxel, random):
    """Return bent fibres of about 0.15 µm across, most of them near a plane."""
    size, paths, weights = shape * voxel, [], []
    for _ in range(max(2, round(size.prod() / 30))):
        turns = random.normal(0, 0.02, (400, 3)).cumsum(axis=0)
        heading = (random.normal(size=3) + turns) * [0.3, 1, 1]
        path = 0.02 * (heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(axis=0)
        paths.append(path - path[200] + random.uniform(0, size))
        weights.append(np.full(400, random.uniform(0.4, 1)))
    return points(shape, np.vstack(paths) / voxel, np.hstack(weights), 0.06 / voxel)


def bodies(shape, voxel, random):
    """Return ellipsoids of 0.6 to 3 µm across, every third of them hollow."""
    size, volume = shape * voxel, np.zeros(shape)
    for number in range(max(3, round(size.prod() / 40))):
        radii = random.uniform(0.4, 1.2) * random.uniform(0.75, 1.25, 3)
        axes = Grid(shape, voxel).axes(random.uniform(0, size))
        distance = np.sqrt(sum((x / radius) ** 2 for x, radius in zip(np.ix_(*axes), radii)))
        volume[(distance < 1) & (distance >= 0.7 * (number % 3 == 2))] = random.uniform(0.4, 1)
    return scipy.ndimage.gaussian_filter(volume, 0.5)


def spots(shape, voxel, random):
    """Return vesicles of 0.1 to 0.25 µm across."""
    count, volume = max(2, round((shape * voxel).prod() / 6)), np.zeros(shape)
    for sigma in (0.04, 0.07, 0.1):
        places, weights = random.uniform(0, shape, (count, 3)), random.uniform(0.3, 1, count)
        volume += points(shape, places, sigma * weights, sigma / voxel)
    return volume


SAMPLES = {"filaments": filaments, "bodies": bodies, "spots": spots}


@dataclass(frozen=True, eq=False)
class Scene:
    """An image, the photons of its true sources, and how it was taken."""

    counts: np.ndarray
    truth: np.ndarray
    psf: ScalarPSF
    voxel_size: tuple
    background: float

    def error(self, estimate):
        """Return the relative Euclidean error after the best scaling."""
        found, true = (np.ravel(each).astype(float) for each in (estimate, self.truth))
        return float(np.sqrt(1 - (found @ true) ** 2 / (found @ found) / (true @ true)))


def scenes(modality, sample, shape, *, lights=None, voxel_size=None, seed=0):
    """Yield a sample's image at each pair of peak and background, through a 1.4 NA objective."""
    random, voxel = np.random.default_rng(seed), voxel_size or VOXELS[modality]
    optics = {"wavelength": 0.52, "numerical_aperture": 1.4, "refractive_index": 1.518}
    psf = ScalarPSF(**optics, modality=modality).normalised(Grid(shape, voxel))
    whole = np.add(shape, np.multiply(2, BEYOND))
    volume = SAMPLES.get(sample, sample)(whole, np.array(voxel), random).astype(np.float32)
    # The kernel reaches from every source to every voxel, and nothing wraps around.
    grid = Grid(whole + shape - 1, voxel)
    kernel = (psf.render(grid) * grid.voxel_volume).astype(np.float32)
    mean = np.maximum(scipy.signal.fftconvolve(kernel, volume, "valid"), 0)
    truth = volume[tuple(slice(beyond, -beyond) for beyond in BEYOND)]
    for peak, background in lights or LIGHT.values():
        scale = peak / mean.max()
        counts = random.poisson(background + scale * mean).astype(np.float32)
        yield Scene(counts, scale * truth, psf, voxel, background)
