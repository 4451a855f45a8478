"""Astigmatic movies and beads, through optics that share no code with splitpsf, and their score."""

from functools import cache
from typing import NamedTuple

import numpy as np
import tifffile
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks.scenes import Microscope

PIXEL, STEP, SIDE, BACKGROUND, DEPTH = 0.11, 0.025, 128, 20.0, 0.4
OFFSET, GAIN, EM_GAIN = 100, 2, 10
OPTICS = Microscope(0.67, 1.4, 1.518, lambda r, t: 0.5 * 6**0.5 * r**2 * np.cos(2 * t))
MATCHED = 0.25  # µm: a row farther than this from every emitter, across the beam, is false.


@cache
def _scale():
    """Return the factor to a pixel's share of the light. The pupil's lattice repeats in 26.8 µm."""
    across = np.arange(-121, 122) * PIXEL
    return 1 / OPTICS.light(np.zeros(1), across, across).sum()


def image(position, planes=(0.0,)):
    """Return the share of an emitter's light in each pixel of planes at these z."""
    z, y, x = position
    across = np.arange(SIDE) * PIXEL
    return _scale() * OPTICS.light(np.subtract(planes, z), across - y, across - x)


def lattice(rng, count):
    """Return y and x of count² places that are spread evenly, each off by up to two pixels."""
    centres = (np.argwhere(np.ones((count, count))) + 0.5) * SIDE / count
    return (centres + rng.uniform(-2, 2, centres.shape)) * PIXEL


def beads(rng):
    """Return grey values of nine beads of 30,000 photons a plane, in 81 planes."""
    planes = STEP * np.arange(-40, 41)
    mean = BACKGROUND + 30_000 * sum(image((0, *at), planes) for at in lattice(rng, 3))
    return poisson(rng, mean)


class Scene(NamedTuple):
    """Positions of axes frame, emitter, zyx, and the frames for emitters of one photon."""

    positions: np.ndarray
    light: np.ndarray

    def mean(self, photons):
        return BACKGROUND + photons * self.light


def scene(rng, frames, density=None):
    """Return 16 emitters a frame that lie apart, or so many a µm² at random."""
    if density is None:
        across = np.array([lattice(rng, 4) for _ in range(frames)])
    else:
        inner = (SIDE - 17) * PIXEL
        across = 8 * PIXEL + rng.uniform(0, inner, (frames, round(density * inner**2), 2))
    positions = np.dstack([rng.uniform(-DEPTH, DEPTH, across.shape[:2]), across])
    return Scene(positions, np.array([sum(map(image, frame))[0] for frame in positions]))


def poisson(rng, mean):
    return OFFSET + GAIN * rng.poisson(mean)


def multiplied(rng, mean):
    return OFFSET + rng.gamma(rng.poisson(mean), EM_GAIN) + rng.normal(0, 3, mean.shape)


class Sensor(NamedTuple):
    """The maps of an sCMOS camera."""

    offset: np.ndarray
    gain: np.ndarray
    variance: np.ndarray

    @classmethod
    def draw(cls, rng, shape=(SIDE, SIDE)):
        """Read noise is about 1.6 photons, and 5 to 20 in one pixel of 50."""
        noise, gain = rng.lognormal(np.log(1.6), 0.3, shape), rng.normal(GAIN, 0.1, shape)
        noise = np.where(rng.random(shape) < 0.02, rng.uniform(5, 20, shape), noise)
        return cls(rng.normal(2 * OFFSET, 4, shape), gain, (gain * noise) ** 2)

    def __call__(self, rng, mean):
        dark = rng.normal(self.offset, np.sqrt(self.variance), mean.shape)
        return dark + self.gain * rng.poisson(mean)


def save(path, frames, count, axes="TYX"):
    """Stream grey values into a TIFF that both programs read."""
    tifffile.imwrite(
        path,
        (np.round(frame).clip(0).astype("u2") for frame in frames),
        shape=(count, SIDE, SIDE),
        dtype="u2",
        imagej=True,
        resolution=(1 / PIXEL, 1 / PIXEL),
        metadata={"spacing": STEP, "unit": "um", "axes": axes},
    )
    return path


def matches(positions, frame, found):
    """Return the row that is each emitter's, or -1, and the errors in µm about their median."""
    shift = np.zeros(3)
    for _ in range(2):
        rows = np.full(positions.shape[:2], -1)
        for number, truth in enumerate(positions):
            own = np.flatnonzero(frame == number)
            distance = cdist(truth[:, 1:], (found - shift)[own, 1:])
            emitter, row = linear_sum_assignment(np.minimum(distance, MATCHED))
            near = distance[emitter, row] < MATCHED
            rows[number, emitter[near]] = own[row[near]]
        errors = np.where(rows[..., None] >= 0, found[rows] - positions, np.nan).reshape(-1, 3)
        shift = np.nanmedian(errors, axis=0)
    return rows.ravel(), errors - shift
