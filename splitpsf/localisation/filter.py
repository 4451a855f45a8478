"""Find light that looks like an emitter."""

import math

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, compiled, helper
from splitpsf.localisation.fit import Frames
from splitpsf.localisation.spot import Spot

_SURROUND = 3.0  # In widths of the core: light that varies more slowly is background.
_FEW_VOXELS = 1 << 21  # SciPy filters these sooner than the compiled code is loaded.
_FEW_SPOTS = 50_000  # Likewise for Python, and the voxels that may be summits.
_CACHED_VOXELS = 1 << 16  # Frames are filtered a few at a time, to stay in the processor's cache.


class SpotFilter:
    """A filter matched to the PSF's core, and blind to a background of up to cubic shape.

    It weighs each voxel by the share of its noise that is not excess read noise.
    """

    def __init__(
        self, spot: Spot, frames: Frames, read_variance: Array | None, brief: bool
    ) -> None:
        self.frames, self._brief = frames, brief
        self._core = [bell(sigma) for sigma in spot.sigma]
        self._squares = [kernel**2 for kernel in self._core]
        self._surround = [bell(sigma) for sigma in _SURROUND * spot.sigma * spot.across]
        self._response, self._variance = self._losses()
        # Frames with the same mask and about the same light share their weights.
        levels = np.zeros(len(frames.valid)) if read_variance is None else _rough_levels(frames)
        same = (frames.valid[1:] == frames.valid[:-1]).all(axis=(1, 2, 3))
        changes = np.r_[True, ~same | (levels[1:] != levels[:-1])]
        self._kind, weights = np.cumsum(changes) - 1, frames.valid[changes]
        if read_variance is not None:
            level = levels[changes].astype(np.float32).reshape(-1, 1, 1, 1)
            weights /= 1 + np.maximum(read_variance - np.median(read_variance), 0) / level
        self._weights = weights
        self._cover = 1 / np.maximum(blur(weights, self._surround, brief), 1e-6)
        self._first = np.maximum(blur(weights, self._core, brief), 1e-6)
        self._second = np.maximum(blur(weights, self._squares, brief), 1e-6)
        # Where the mask hides most of a spot, the little that is left must not be scaled up.
        least = 0.1 * self._second.max(axis=(1, 2, 3), keepdims=True)
        self._scale = 1 / (self._response * np.maximum(self._second, least))
        self.height, self.noise = np.zeros((2, *frames.counts.shape), np.float32)

    def _losses(self) -> tuple[float, float]:
        """Return the shares of an emitter's response and of the variance that the filter keeps."""
        shares = np.ones(5)
        for core, surround in zip(self._core, self._surround):
            spectrum = np.abs(np.fft.fft(core, 8 * len(surround) + 4 * len(core))) ** 2
            passed = np.abs(np.fft.fft(surround / surround.sum(), len(spectrum)))
            shares *= passed ** np.arange(5)[:, None] @ spectrum / spectrum.sum()
        response, variance = shares[:3] @ [1, -2, 1], shares @ [1, -4, 6, -4, 1]
        return max(float(response), 1e-6), max(float(variance), 1e-6)

    def update(self, chosen: Array, threshold: float) -> Array:
        """Set the `height` of the spots that these frames' light leaves over, and its `noise`.

        Return the frame and voxel of each summit that stands so many standard deviations high.
        """
        voxels = self.height[0].size
        size, found = max(1, _CACHED_VOXELS // voxels), []
        for first in range(0, len(chosen), size):
            part = chosen[first : first + size]
            self.height[part], self.noise[part] = height, noise = self._filter(part)
            high = _summits(height, threshold * noise, self._brief)
            found.append(part[high // voxels] * voxels + high % voxels)
        spots = np.column_stack(np.unravel_index(np.concatenate(found), self.height.shape))
        return spots[self._score(spots) > threshold]

    def _filter(self, part: Array) -> tuple[Array, Array]:
        kinds = self._kind[part]
        kind = slice(kinds[0], kinds[0] + 1) if kinds[0] == kinds[-1] else kinds
        weights, cover, scale = self._weights[kind], self._cover[kind], self._scale[kind]
        model = self.frames.light[part]
        residual = self.frames.counts[part] - model
        level = blur(residual * weights, self._surround, self._brief) * cover
        residual -= level
        residual -= blur(residual * weights, self._surround, self._brief) * cover
        mean = np.maximum(model + level, np.abs(0.5 * model) + 1e-3) * weights * weights
        variance = blur(mean, self._squares, self._brief) * self._variance + 1e-9
        return blur(residual * weights, self._core, self._brief) * scale, np.sqrt(variance) * scale

    def _score(self, spots: Array) -> Array:
        """Return heights in standard deviations, allowing for the long tail of small counts."""
        at, kind = tuple(spots.T), (self._kind[spots[:, 0]], *spots.T[1:])
        noise = self.noise[at].astype(float)
        deviation = noise / self._scale[kind] * self._first[kind] / self._second[kind]
        expected = np.maximum(deviation**2 / self._variance, 1e-9)
        excess = self.height[at] / noise * np.sqrt(expected)
        gain = (expected + excess) * np.log1p(excess / expected) - excess
        return np.sqrt(2 * np.maximum(gain, 0))


def _summits(images: Array, least: Array, brief: bool) -> Array:
    """Return the flat indices of the voxels over ``least`` that no neighbour exceeds."""
    high = np.flatnonzero(images > least)
    small = brief and len(high) <= _FEW_SPOTS
    (_mark_slopes.interpreted if small else _mark_slopes)(images, high)
    return high[high >= 0]


@compiled(**TIGHT)
def _mark_slopes(images: Array, indices: Array) -> None:
    """Set to −1 the flat index of each voxel that has a higher neighbour."""
    _, depth, height, width = images.shape
    for i in range(len(indices)):
        line, x = divmod(indices[i], width)
        image, z, y = images[line // (depth * height)], line // height % depth, line % height
        if _has_higher(image, z, y, x):
            indices[i] = -1


@helper(**TIGHT)
def _has_higher(image: Array, z: int, y: int, x: int) -> bool:
    for k in range(max(z - 1, 0), min(z + 2, image.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, image.shape[1])):
            for i in range(max(x - 1, 0), min(x + 2, image.shape[2])):
                if image[k, j, i] > image[z, y, x]:
                    return True
    return False


def _rough_levels(frames: Frames) -> Array:
    """Return each frame's mean count, to the next power of 2."""
    return 2 ** np.ceil(np.log2(np.maximum(frames.counts.mean(axis=(1, 2, 3)), 1)))


def around(images: Array, spots: Array, steps: Array) -> Array:
    """Return the flat index of the voxel at each step from each spot, or of the nearest inside."""
    shape, reach = np.array(images.shape[1:]), np.abs(steps).max(axis=0, initial=0)
    strides = np.array([shape.prod(), shape[1:].prod(), shape[2], 1])
    index = (spots @ strides)[:, None] + steps @ strides[1:]
    edge = ((spots[:, 1:] < reach) | (spots[:, 1:] >= shape - reach)).any(axis=1)
    near = spots[edge].T[..., None]
    index[edge] = strides[0] * near[0] + sum(
        np.clip(near[1 + axis] + steps[:, axis], 0, shape[axis] - 1) * strides[1 + axis]
        for axis in range(3)
    )
    return index


def bell(sigma: float) -> Array:
    reach = int(np.ceil(3 * sigma))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2).astype(np.float32)


def blur(images: Array, kernels: list[Array], brief: bool) -> Array:
    """Correlate frames in single precision with a symmetric kernel on each of their three axes."""
    for axis, kernel in enumerate(kernels, 1):
        if len(kernel) == 1:
            continue
        if brief and images.size <= _FEW_VOXELS:
            images = ndimage.correlate1d(images, kernel, axis, mode="constant")
            continue
        inner, half = math.prod(images.shape[axis + 1 :]), np.zeros(len(kernel) // 2 + 3, "f4")
        half[:-2] = kernel[len(kernel) // 2 :]
        lines = images.reshape(-1, images.shape[axis] * inner)
        images = np.empty(images.shape, np.float32)
        line = np.zeros(lines.shape[1] + 2 * len(half) * inner, np.float32)
        _correlate(lines, half, inner, line, images.reshape(lines.shape))
    return images


@compiled(**TIGHT)
def _correlate(lines: Array, half: Array, stride: int, line: Array, out: Array) -> None:
    """Filter each row, whose neighbours lie ``stride`` apart. ``line`` holds a row amid zeros."""
    length, middle = lines.shape[1], len(half) * stride
    for row in range(len(lines)):
        source, target, centre, weight = lines[row], out[row], line[middle:], half[0]
        for i in range(length):
            centre[i], target[i] = source[i], weight * source[i]
        # Three pairs of taps a pass spare most stores. With more, the loop would not vectorise.
        for k in range(1, len(half) - 2, 3):
            a, b, c = half[k], half[k + 1], half[k + 2]
            left, right = line[middle - (k + 2) * stride :], line[middle + k * stride :]
            l1, l0, r1, r2 = left[stride:], left[2 * stride :], right[stride:], right[2 * stride :]
            for i in range(length):
                target[i] += a * (l0[i] + right[i]) + b * (l1[i] + r1[i]) + c * (left[i] + r2[i])
