"""Find light that looks like an emitter, and bound what could be another emitter's side lobe."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from splitpsf._checks import Array, Shape
from splitpsf.localisation.spot import Spot

_SURROUND = 3.0  # In widths of the core: light that varies more slowly is background.
# An envelope of an aberrated PSF's rings, as shares of its peak: its scale and its top, and the
# radius that its cone gains for each half width of defocus.
_STRAY_SCALE, _STRAY_MOST, _CONE = 0.5, 0.15, 6
_UNNOTICED_DEFOCUS = 0.7  # In half widths, where there is no z axis. It brightens the rings.
_CLUTTER_RING, _TROUGH_DISC = (2, 4.5), (0, 3.5)  # Half widths: past the core, and with it.
_DEEPEST_NOISE = 2.5  # Standard deviations: the lowest of the hundred or so voxels of such a disc.


class SpotFilter:
    """A filter matched to the PSF's core, and blind to a background of up to cubic shape."""

    def __init__(self, spot: Spot, valid: Array) -> None:
        self.spot, self.valid = spot, valid.astype(np.float32)
        self._core = [_bell(sigma) for sigma in spot.sigma]
        self._surround = [_bell(sigma) for sigma in _SURROUND * spot.sigma * spot.across]
        self._cover = np.maximum(_correlate(self.valid, self._surround), 1e-6)
        self._first = np.maximum(_correlate(self.valid, self._core), 1e-6)
        self._second = np.maximum(_correlate(self.valid, [k**2 for k in self._core]), 1e-6)
        self._response, self._noise = self._losses()

    def _losses(self) -> tuple[float, float]:
        """Return the shares of an emitter's response and of the variance that the filter keeps."""

        def overlap(blurs: int) -> float:
            share = 1.0
            for core, surround in zip(self._core, self._surround):
                spectrum = np.abs(np.fft.fft(core, 8 * len(surround) + 4 * len(core))) ** 2
                passed = np.abs(np.fft.fft(surround / surround.sum(), len(spectrum))) ** blurs
                share *= spectrum @ passed / spectrum.sum()
            return share

        shares = np.array([overlap(blurs) for blurs in range(5)])
        return max(shares[:3] @ [1, -2, 1], 1e-6), max(shares @ [1, -4, 6, -4, 1], 1e-6)

    def _smooth(self, image: Array) -> Array:
        return _correlate(image * self.valid, self._surround) / self._cover

    def __call__(self, counts: Array, model: Array) -> tuple[Array, Array, Array]:
        """Return the height of the spot that a model leaves at each voxel, its noise and score.

        The score is in standard deviations, allowing for the long tail of small Poisson counts.
        """
        residual = (counts - model).astype(np.float32)
        level = self._smooth(residual)
        mean = np.maximum(model + level, np.maximum(0.5 * model, 1e-3)).astype(np.float32)
        residual -= level
        residual -= self._smooth(residual)
        response = _correlate(residual * self.valid, self._core)
        variance = _correlate(mean * self.valid, [k**2 for k in self._core])
        deviation = np.sqrt(self._noise * np.maximum(variance, 1e-9))
        score = response / deviation
        high = np.nonzero(score > 1)
        expected = variance[high].astype(float) * (self._first[high] / self._second[high]) ** 2
        expected = np.maximum(expected, 1e-9)
        excess = score[high] * np.sqrt(expected)
        gain = (expected + excess) * np.log1p(excess / expected) - excess
        score[high] = np.sqrt(2 * np.maximum(gain, 0))
        # Where the mask hides most of a spot, the little that is left must not be scaled up.
        unit = self._response * np.maximum(self._second, 0.1 * self._second.max())
        return response / unit, deviation / unit, score


def _bell(sigma: float) -> Array:
    reach = int(np.ceil(3 * sigma))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)


def _correlate(image: Array, kernels: list[Array]) -> Array:
    for axis, kernel in enumerate(kernels):
        if len(kernel) > 1:
            image = ndimage.correlate1d(image, kernel, axis, mode="constant")
    return image


def summits(image: Array, allowed: Array) -> Array:
    """Return the indices, one row each, of the allowed voxels that no neighbour exceeds."""
    return np.argwhere(allowed & (image >= ndimage.maximum_filter(image, 3, mode="nearest")))


def stray_light(spot: Spot, tops: Array, heights: Array, points: Array, own: Array) -> Array:
    """Return how high a false spot at each point could be, from emitters brighter than it.

    No model is trusted to hold every ring. Whatever the model, diffraction bounds them: they fall
    as the square of the distance inside the cone of light, and as its cube outside.
    """
    total = np.zeros(len(points))
    if not len(points) or not len(tops):
        return total
    sources, targets = tops / spot.half_width, points / spot.half_width
    tree = KDTree(targets)
    defocus = 0.0 if (~spot.lateral & ~spot.flat).any() else _UNNOTICED_DEFOCUS
    radii = 4 + 3 * np.sqrt(heights / max(own.min(), 1e-6 * heights.max()))
    for source, height, radius in zip(sources, heights, radii):
        near = np.array(tree.query_ball_point(source, radius), int)
        near = near[own[near] < height]
        offsets = targets[near] - source
        across = np.linalg.norm(offsets[:, spot.lateral], axis=1)
        along = np.abs(offsets[:, ~spot.lateral]).sum(axis=1)
        cone = 1 + _CONE * np.maximum(along, defocus)
        share = _STRAY_SCALE / (1 + along**2 + across**3 / cone)
        total[near] += (height * np.minimum(share, _STRAY_MOST)) ** 2
    return np.sqrt(total)


def _rings(spot: Spot, shape: Shape, voxels: Array, inner: float, outer: float) -> Iterator[tuple]:
    """Yield the indices of a lateral ring around each voxel. Its radii are in half widths."""
    scale = np.where(spot.across, spot.half_width / spot.size, np.inf)
    reach = np.where(spot.across, np.ceil(outer * scale), 0).astype(int)
    shifts = np.argwhere(np.ones(2 * reach + 1)) - reach
    distance = np.linalg.norm(shifts / scale, axis=1)
    shifts = shifts[(distance >= inner) & (distance <= outer)]
    for voxel in voxels:
        yield tuple(np.clip(voxel + shifts, 0, np.array(shape) - 1).T)


def clutter(spot: Spot, height: Array, noise: Array, voxels: Array) -> Array:
    """Return the typical height, beyond noise, of what is unexplained around each voxel."""
    rings = _rings(spot, height.shape, voxels, *_CLUTTER_RING)
    return np.array([np.median(np.abs(height[ring]) - noise[ring]) for ring in rings])


def troughs(spot: Spot, height: Array, noise: Array, voxels: Array) -> Array:
    """Return the depth, beyond noise, of the deepest hollow beside each voxel."""
    rings = _rings(spot, height.shape, voxels, *_TROUGH_DISC)
    return np.array([-np.min(height[ring] + _DEEPEST_NOISE * noise[ring]) for ring in rings])
