"""Bead slides drawn at random, through optics that share no code with splitpsf.

A PSF is the squared Fourier transform of a pupil, with the exact defocus of a scalar wave. A
confocal one is that of the excitation times that of the emission seen through a pinhole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import fftconvolve

NEAR = 1.5  # µm: a model is judged this far from its bead, on each axis.
OBJECTIVES = [(1.45, 1.518), (1.4, 1.518), (1.3, 1.406), (1.2, 1.333), (1.0, 1.333), (0.8, 1.0)]
KINDS = {
    "widefield": 0.4,
    "confocal": 0.22,
    "astigmatic": 0.14,
    "saddle": 0.08,
    "tetrapod": 0.08,
    "double helix": 0.08,
}


def zernikes(r, t):
    """Return astigmatism, coma and trefoil in pairs, and spherical aberration, each of unit RMS."""
    radial = {2: 6**0.5 * r**2, 1: 8**0.5 * (3 * r**3 - 2 * r), 3: 8**0.5 * r**3}
    pairs = [each * turn(order * t) for order, each in radial.items() for turn in (np.cos, np.sin)]
    return np.array([*pairs, 5**0.5 * (6 * r**4 - 6 * r**2 + 1)])


def mask(kind, strength, angle):
    """Return the phase of an engineered PSF, for a ``strength`` from 0 to 1."""

    def phase(r, t):
        twice = np.cos(2 * (t - angle))
        if kind == "astigmatic":
            return (0.6 + 1.2 * strength) * 6**0.5 * r**2 * twice
        if kind == "saddle":
            return (0.55 + 0.25 * strength) * (3.2 * r**2 - 2.4 * (4 * r**4 - 3 * r**2)) * twice
        if kind == "tetrapod":
            return (0.8 + 0.3 * strength) * (2.7 * r**2 - 3.5 * (4 * r**4 - 3 * r**2)) * twice
        if kind == "double helix":
            # Zones of equal area, each with two more turns of phase (Prasad 2013).
            return (2 * np.floor((3 + int(3 * strength)) * r**2) + 1) * (t - angle)
        return 0 * r

    return phase


@dataclass(frozen=True)
class Microscope:
    wavelength: float
    aperture: float
    index: float
    phase: Callable = lambda r, t: 0 * r
    pinhole: float | None = None

    @property
    def fwhm(self):
        depth = self.index - np.sqrt(self.index**2 - self.aperture**2)
        return self.wavelength * np.array([0.886 / depth, *[0.514 / self.aperture] * 2])

    def light(self, z, y, x):
        """Return the intensity at these offsets in µm, on an arbitrary but fixed scale."""
        emission = self._widefield(self.wavelength, z, y, x)
        if self.pinhole is None:
            return emission
        radius, step = self.pinhole * 0.61 * self.wavelength / self.aperture, x[1] - x[0]
        across = np.arange(-int(radius / step) - 1, int(radius / step) + 2) * step
        disc = np.clip((radius - np.hypot(across[:, None], across)) / step + 0.5, 0, 1)
        passed = np.maximum(fftconvolve(emission, disc[None], "same", axes=(1, 2)), 0)
        return passed * self._widefield(0.92 * self.wavelength, z, y, x)

    def _widefield(self, wavelength, z, y, x, samples=112):
        u, cutoff = (np.arange(samples) + 0.5) / samples * 2 - 1, self.aperture / wavelength
        r, t = np.hypot(u[:, None], u), np.arctan2(u[:, None], u)
        along = np.sqrt(np.maximum((self.index / wavelength) ** 2 - (cutoff * r) ** 2, 0))
        phase = (self.phase(r, t) + 2 * np.pi * along * z[:, None, None]).astype("f4")
        down, across = (np.exp(2j * np.pi * cutoff * np.outer(a, u)).astype("c8") for a in (y, x))
        pupil = (np.cos(phase) + 1j * np.sin(phase)) * (r <= 1)
        return np.abs(down @ pupil @ across.T / samples**2) ** 2


@dataclass(frozen=True, eq=False)
class Scene:
    """Points of light, of which the first ``singles`` are lone beads, and how they are recorded."""

    microscope: Microscope
    shape: tuple
    voxel: np.ndarray
    points: np.ndarray
    peaks: np.ndarray
    singles: int
    background: np.ndarray | float = 10.0
    camera: tuple = (100.0, 2.0, 0.0)
    seed: int = 0
    label: str = ""

    def axes(self, origin, reach):
        """Return the box within ``reach`` of a point, and its voxels' offsets from that point."""
        whole = [np.arange(n) * d - at for n, d, at in zip(self.shape, self.voxel, origin)]
        reach = np.broadcast_to(reach, 3)
        box = tuple(slice(*np.searchsorted(x, [-far, far])) for x, far in zip(whole, reach))
        return box, [x[part] for x, part in zip(whole, box)]

    @cached_property
    def top(self):
        return self.microscope.light(*self.axes(self.points[0], 2 * NEAR)[1]).max()

    def light(self, index, reach):
        box, axes = self.axes(self.points[index], reach)
        return box, self.microscope.light(*axes) * self.peaks[index] / self.top

    def grey(self):
        mean = np.zeros(self.shape) + self.background
        far = 2.5 if self.microscope.pinhole else 50 * self.microscope.fwhm[1]
        for index in range(len(self.points)):
            box, light = self.light(index, [np.inf, far, far])
            mean[box] += light
        rng, (offset, gain, read_noise) = np.random.default_rng(self.seed), self.camera
        electrons = rng.poisson(mean) + rng.normal(0, read_noise, self.shape)
        return np.clip(np.round(offset + gain * electrons), 0, 65535).astype(np.uint16)

    def errors(self, psf, beads, gain):
        """Return the relative L2 error and the share of the light, for the median used bead.

        ``beads`` are those of ``psf.json``. Both are in grey values, so the gain may be any.
        """
        figures = []
        for bead in beads[:: 1 + len(beads) // 5]:
            index = np.linalg.norm(self.points - bead["position"], axis=1).argmin()
            box, truth = self.light(index, NEAR)
            axes = [(np.arange(p.start, p.stop) * d) for p, d in zip(box, self.voxel)]
            model = psf.on_axes([x - at for x, at in zip(axes, bead["position"])])
            model *= bead["photons"] * self.voxel.prod() * gain / self.camera[1]
            error = np.linalg.norm(model - truth) / np.linalg.norm(truth)
            figures.append((error, model.sum() / truth.sum()))
        return np.median(figures, axis=0)


def scattered(rng, count, gap, margin):
    """Return the side of a field, and places in it that are at least ``gap`` apart."""
    inner, places = gap * rng.uniform(1.3, 1.8) * (np.sqrt(count) - 0.8), []
    while len(places) < count:
        trial = rng.uniform(0, inner, 2)
        if all(np.linalg.norm(trial - other) >= gap for other in places):
            places.append(trial)
        else:
            inner *= 1.0005
    return inner + 2 * margin, np.array(places) + margin


def draw(seed):
    """Return a slide of 1 to 40 beads."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    plain = kind in ("widefield", "confocal")
    aperture, index = OBJECTIVES[rng.integers(6 if plain else 4)]
    engineered = mask(kind, rng.random(), rng.choice([0, 0, np.pi / 4, rng.uniform(0, np.pi)]))
    amounts = rng.normal(size=7)
    amounts *= rng.uniform(0, 0.7 if plain else 0.3) / np.linalg.norm(amounts)
    microscope = Microscope(
        rng.uniform(0.45, 0.68),
        aperture,
        index,
        lambda r, t: engineered(r, t) + np.tensordot(amounts, zernikes(r, t), 1),
        rng.uniform(0.6, 1.5) if kind == "confocal" else None,
    )
    voxel = microscope.fwhm / [rng.uniform(2.5, 7), *[rng.uniform(2, 4)] * 2]
    depth = rng.uniform(2, 2.8) * max(1, microscope.fwhm[0] / 0.9)

    count = 1 if rng.random() < 0.25 else round(between(2, 40))
    clumps = rng.binomial(count, 0.15) if count > 2 and rng.random() < 0.5 else 0
    gap = rng.uniform(2, 4) + (0 if plain else 1)
    side, places = scattered(rng, count + clumps, gap, rng.uniform(1.8, 2.6) + 0.5 * (count == 1))
    if count > 3 and rng.random() < 0.4:
        places = np.vstack([places, [rng.uniform(-0.3, 0.3), rng.uniform(0, side)]])
    tilt = rng.normal(0, 0.3 / side, 2) * (rng.random() < 0.5)
    heights = depth + (places - side / 2) @ tilt + rng.normal(0, 0.04, len(places))
    points = np.column_stack([heights, places])
    extra = np.repeat(points[count : count + clumps], rng.integers(1, 4, clumps), axis=0)
    points = np.vstack([points, extra + rng.normal(0, [0.05, 0.15, 0.15], extra.shape)])

    shape = tuple(np.ceil([2 * depth, side, side] / voxel).astype(int).tolist())
    peak, level = between(200, 5000), between(2, 100)
    z, y, x = (np.linspace(-0.5, 0.5, n) for n in shape)
    slopes = rng.normal(0, 0.15, 2) * (rng.random() < 0.4)
    flicker = between(0.005, 0.05) * (rng.random() < 0.4)
    background = level * (1 + slopes[0] * y[:, None] + slopes[1] * x)
    background = background * (1 + flicker * rng.normal(size=(len(z), 1, 1)))
    camera = rng.uniform(50, 500), between(0.5, 4), rng.uniform(0, 2)
    peaks = peak * np.exp(rng.normal(0, 0.12, len(points)))
    label = (
        f"{kind}, NA {aperture}, {count} beads {gap:.1f} µm apart, {clumps} clumps, "
        f"peak {peak:.0f} on {level:.0f}, flicker {flicker:.1%}"
    )
    return Scene(microscope, shape, voxel, points, peaks, count, background, camera, seed, label)
