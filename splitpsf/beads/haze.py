"""The far light of all sources of a stack, told from the background's changes along z.

    counts = Σ flux × profile(z − zₛ, distance from the axis of s) + level(z)

This is linear in the profile and the levels, so one least-squares fit settles what fitting each
bead in turn would not: how the haze that all beads share is to be divided among them. The profile
is a table in depth and radius, with a Gaussian prior from the optics. Flicker and drift are random
effects, whose sizes the marginal likelihood chooses. Pixels are binned; lengths are in FWHM.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import j0

from splitpsf._checks import Array
from splitpsf.beads.copies import Outline
from splitpsf.beads.spots import CONE_SLOPE
from splitpsf.beads.volume import Box
from splitpsf.operators.axis_products import AxisProduct
from splitpsf.operators.varying import hats

# Knots lie at a sinh(b i): a third of a FWHM apart in z and two thirds across, and farther out a
# quarter of their distance apart. A cone's light beyond the last radius is as flat as background.
_DEPTH_KNOTS, _RADIUS_KNOTS, _FARTHEST = (1.5, 0.22), (2.5, 0.28), 50
_BINS, _BIN_WIDTHS = 10_000, (0.5, 1.5)  # A plane's bins: about how many, and how wide.
_AIRY_TAIL = 0.1  # An Airy pattern has this much of flux / π r³ at the radius r, between rings.
_STEEPEST = 6.0  # The slope of a cone at the highest apertures.
_PINHOLE = 1.5, 3.0  # The depth and the radius at which one of an Airy unit halves the light.
_CORRELATION = 3.0  # In knots: the profile is smooth over this, but for its rings.
_RINGS = 0.3  # The share of the profile's range that may change from one knot to the next.
_ASYMMETRY = 0.3  # The share of a source's light that a radial profile may miss.
# The log evidence that admits each change of level. Flicker is harmless if false. A drift could
# be halo, so it must be plain.
_FLICKER_EVIDENCE, _DRIFT_EVIDENCE = 2.0, 15.0
_PAIRS_AT_ONCE = 4000
_ROUNDING = 1e-6  # The normal matrix is summed in float32; this much keeps it positive definite.
_AIRY_FWHM, _DEFOCUS = 3.233, 5.566  # One FWHM in optical units: across, and as a phase along z.
# The prior's widefield PSFs: apertures over the index, errors of the axial FWHM, and spherical
# aberrations in radians. The pupil has enough rings for the farthest knot.
_SINES, _STRETCHES, _SPHERICAL, _PUPIL = (0.6, 0.85, 0.95), (0.85, 1.2), (-5, 0, 5), 250
# Beyond so many radii of the core, a profile strays from those by only this share of its range.
_NEAR, _FAR_FREEDOM = 1.5, 0.3


def _knots(spacing: tuple[float, float], low: float, high: float) -> Array:
    scale, rate = spacing
    first, last = np.arcsinh(np.array([low, high]) / scale) / rate
    return scale * np.sinh(rate * np.arange(math.floor(first), math.ceil(last) + 1))


class Haze:
    """The model for sources at ``centers`` in a volume of this ``shape`` and voxel ``size``.

    Attributes
    ----------
    unit
        The voxels in one FWHM, on each axis.
    depths, radii
        The knots. A profile is a table on them, in photons a voxel for a flux of 1.
    envelope, least
        Profiles: about the most that optics can put at each knot, and what any PSF has there.
    """

    def __init__(self, shape: Array, size: Array, outline: Outline, centers: Array) -> None:
        lateral = (outline.fwhm * size)[1:][shape[1:] > 1].min()
        self.unit, self.shape = np.append(outline.fwhm[0], lateral / size[1:]), shape
        self.core = 1 + 0.75 * np.max(((outline.high - outline.low) / self.unit)[1:][shape[1:] > 1])
        fewest = math.sqrt(shape[1:].prod() / _BINS)
        bins = np.round(np.clip(fewest, *np.outer(_BIN_WIDTHS, self.unit[1:])))
        cells = [np.arange(n) // max(each, 1) for n, each in zip(shape[1:], bins)]
        members = [np.equal.outer(np.unique(cell), cell) for cell in cells]
        self._down = [(each / each.sum(1, keepdims=True)).astype(np.float32) for each in members]
        middles = [each @ np.arange(each.shape[1]) for each in self._down]
        self._up = [hats(np.arange(n), at).astype(np.float32) for n, at in zip(shape[1:], middles)]
        self.pixels = np.outer(*(each.sum(axis=1) for each in members))

        z = (np.arange(shape[0]) - centers[:, :1]) / self.unit[0]
        self.depths = _knots(_DEPTH_KNOTS, z.min(), z.max())
        self._z = hats(z.ravel(), self.depths).reshape(*z.shape, -1)
        corners = np.maximum(centers, shape - 1 - centers)[:, 1:] / self.unit[1:]
        cone = 3 * self.core + _STEEPEST * np.abs(z).max()
        farthest = np.linalg.norm(corners, axis=1).max()
        knots = _knots(_RADIUS_KNOTS, 0, min(farthest, cone, _FARTHEST))
        # Unless the last knot lies past the image, the profile ends at 0 on the next.
        knots = np.append(knots, 1.3 * knots[-1] + 1)
        self.radii = knots[:-1]
        self._rings = [_rings(middles, center, self.unit, knots) for center in centers]
        self._all_rings = scipy.sparse.vstack(self._rings, "csr")
        self._gram: tuple[Array, scipy.sparse.bsr_array] | None = None
        self._set_prior()

    def _set_prior(self) -> None:
        depth, radius = np.abs(self.depths)[:, None], self.radii
        area = np.pi * self.unit[1:][self.shape[1:] > 1].prod()
        edge = self.core + CONE_SLOPE * depth
        tail = _AIRY_TAIL / area / (1 + radius**3)
        inside = 1 / area / (radius**2 + (edge / 3) ** 2) / (1 + (radius / edge) ** 4)
        self.envelope = inside + 2 * tail
        self.least = tail + inside * (depth <= 1) * (radius <= self.core)
        # Light is conserved along a widefield cone, which so ties distant planes to near ones.
        each = _widefields(tuple(self.depths), tuple(self.radii)) / area
        cones = [each.mean(axis=0), *(each - each.mean(axis=0)) / math.sqrt(len(each))]
        # A pinhole leaves only the core, so that says nothing of the cone.
        cut = (1 + (depth / _PINHOLE[0]) ** 4) * (1 + (radius / _PINHOLE[1]) ** 4)
        cones.append(cones[0] / cut.ravel())
        steps = np.indices(self.envelope.shape).reshape(2, -1, 1)
        smooth = np.exp(-np.sum((steps - steps.swapaxes(1, 2)) ** 2, 0) / (2 * _CORRELATION**2))
        shape = (smooth + _RINGS**2 * np.eye(len(smooth))) / 4
        near = 1 / (1 + (radius / self.core / _NEAR) ** 4)
        flat = (self.envelope * (near + _FAR_FREEDOM * (1 - near))).ravel()
        self._prior = np.column_stack([flat[:, None] * np.linalg.cholesky(shape), *cones])

    def bin(self, volume: Array) -> Array:
        return AxisProduct([np.eye(len(volume), dtype=np.float32), *self._down])(volume)

    def unbin(self, binned: Array, box: Box) -> Array:
        """Interpolate a binned volume on a box of voxels."""
        down, across = (up[part] for up, part in zip(self._up, box[1:]))
        rows, columns = (np.flatnonzero(each.any(axis=0)) for each in (down, across))
        part = binned[box[0], rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return down[:, rows[0] : rows[-1] + 1] @ part @ across[:, columns[0] : columns[-1] + 1].T

    def light(self, profile: Array, fluxes: Array, sources: Sequence[int] | None = None) -> Array:
        """Return the binned light of all sources, or of some."""
        chosen = range(len(fluxes)) if sources is None else sources
        rings = self._all_rings
        if sources is not None:
            rings = scipy.sparse.vstack([self._rings[source] for source in sources], "csr")
        columns = np.hstack([fluxes[s] * self._z[s] @ profile for s in chosen], dtype=np.float32)
        return np.ascontiguousarray((rings.T @ columns.T).T).reshape(-1, *self.pixels.shape)

    def weigh(self, binned: Array, variance: float, seen: Array) -> None:
        """Weigh each column of bins by its noise, and by how much its light changes along z."""
        change = binned - binned.mean(axis=(1, 2), keepdims=True)
        change = change.var(axis=0) if len(binned) > 1 else (change[0] - np.median(change)) ** 2
        weights = (seen / (variance / self.pixels + _ASYMMETRY**2 * change)).ravel()
        rings, count = self._all_rings, len(self.radii)
        self._gram = weights, (rings.multiply(weights).tocsr() @ rings.T).tobsr((count, count))

    def fit(self, binned: Array, fluxes: Array, known: Array | float) -> tuple[Array, Array]:
        """Return the profile and the levels of light from which a ``known`` profile is gone."""
        assert self._gram is not None
        weights, planes = self._gram[0], len(binned)
        z, start = fluxes[:, None, None] * self._z, -known + np.zeros(self.envelope.shape)
        level = float(np.mean(binned.reshape(planes, -1) @ weights) / weights.sum())
        data = (binned - np.float32(level) - self.light(start, fluxes)).reshape(planes, -1)
        sums = (self._all_rings @ (data * weights).T).reshape(len(z), -1, planes)
        pull = self._prior.T @ np.einsum("smz,szj->jm", sums, z, optimize=True).ravel()
        cover = (self._all_rings @ weights).reshape(len(z), -1)
        cross = np.einsum("szj,sm->zjm", z, cover, optimize=True).reshape(planes, -1) @ self._prior
        gram, misfit = self._prior.T @ self._profile_gram(z) @ self._prior, 1.0
        gram[np.diag_indices_from(gram)] += _ROUNDING * gram.diagonal()
        for _ in range(2):
            factor = scipy.linalg.cho_factor(gram + misfit * np.eye(len(gram)))
            alone, coupling = (scipy.linalg.cho_solve(factor, each) for each in (pull, cross.T))
            precision = (weights.sum() * np.eye(planes) - cross @ coupling) / misfit
            levels = _levels(precision, (data @ weights - cross @ alone) / misfit, level + 1)
            change = (self._prior @ (alone - coupling @ levels)).reshape(start.shape)
            # What the profile cannot follow counts as further noise.
            left = data - self.light(change, fluxes).reshape(planes, -1) - levels[:, None]
            misfit = max(float(np.mean(left**2 @ weights)) / len(weights), 1)
        return start + change, level + levels

    def _profile_gram(self, z: Array) -> Array:
        assert self._gram is not None
        pairs, (depths, radii) = self._gram[1], self.envelope.shape
        first = np.repeat(np.arange(len(z)), np.diff(pairs.indptr))
        total = np.zeros((depths**2, radii**2))
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            along = z[first[part]].swapaxes(1, 2) @ z[pairs.indices[part]]
            total += along.reshape(len(along), -1).T @ pairs.data[part].reshape(len(along), -1)
        return (
            total.reshape(depths, depths, radii, radii).swapaxes(1, 2).reshape(depths * radii, -1)
        )


@functools.lru_cache(4)
def _widefields(depths: tuple[float, ...], radii: tuple[float, ...]) -> Array:
    """Return flat profiles of scalar widefield PSFs, each for a flux of π."""
    # Each knot gets the mean of a few points about it, which evens out the rings.
    z, r = (
        np.interp(np.arange(len(k))[:, None] + np.linspace(-0.4, 0.4, 5), range(len(k)), k).ravel()
        for k in (depths, radii)
    )
    pupil = (np.arange(_PUPIL) + 0.5) / _PUPIL
    bessel = j0(_AIRY_FWHM * np.outer(pupil, r)) * pupil[:, None] * _AIRY_FWHM / _PUPIL
    profiles = []
    for sine, stretch, spherical in itertools.product(_SINES, _STRETCHES, _SPHERICAL):
        sag = (1 - np.sqrt(1 - (sine * pupil) ** 2)) / (1 - math.sqrt(1 - sine**2))
        phase = _DEFOCUS * stretch * np.outer(z, sag) + spherical * (sag**2 - sag)
        light = (np.cos(phase) @ bessel) ** 2 + (np.sin(phase) @ bessel) ** 2
        profiles.append(light.reshape(len(depths), 5, len(radii), 5).mean(axis=(1, 3)).ravel())
    return np.array(profiles)


def _rings(
    middles: list[Array], center: Array, unit: Array, knots: Array
) -> scipy.sparse.csr_array:
    """Return the share of each radial knot in each bin."""
    y, x = ((at - origin) / width for at, origin, width in zip(middles, center[1:], unit[1:]))
    radius = np.hypot(y[:, None], x).ravel()
    bins = np.flatnonzero(radius < knots[-1])
    share, inner = np.modf(np.interp(radius[bins], knots, np.arange(len(knots))))
    entries = np.append(1 - share, share), (np.append(inner, inner + 1), np.tile(bins, 2))
    return scipy.sparse.csr_array(entries, (len(knots), len(radius)), np.float32)[:-1]


def _levels(precision: Array, pull: Array, scale: float) -> Array:
    """Return the planes' levels: one for all, plus whichever changes the evidence admits."""
    z = np.linspace(-1, 1, len(pull))[:, None]
    kinds = (
        (np.eye(len(z)), _FLICKER_EVIDENCE),
        (z * z.T, _DRIFT_EVIDENCE),
        (np.exp(-2 * (z - z.T) ** 2), _DRIFT_EVIDENCE),
    )

    def posterior(covariance: Array) -> tuple[float, Array]:
        factors = scipy.linalg.lu_factor(np.eye(len(z)) + covariance @ precision)
        mean = scipy.linalg.lu_solve(factors, covariance @ pull)
        return (pull @ mean - np.log(np.abs(factors[0].diagonal())).sum()) / 2, mean

    parts = [np.full(precision.shape, scale**2)] + [0 * precision] * len(kinds)
    sizes = np.geomspace(precision.diagonal().mean() ** -0.5 / 3, scale, 9)
    # A drift inflates the flicker that is found before it, so that is found again.
    for index in (0, 1, 2, 0) if len(z) > 2 else ():
        (kind, needed), parts[1 + index] = kinds[index], 0 * precision
        evidence = [posterior(sum(parts) + size**2 * kind)[0] for size in (0, *sizes)]
        if max(evidence) > evidence[0] + needed:
            parts[1 + index] = sizes[np.argmax(evidence[1:])] ** 2 * kind
    return posterior(np.sum(parts, axis=0))[1]
