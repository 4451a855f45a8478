"""What localisation needs to know of a PSF on a lattice. It is worked out once for all frames."""

from functools import cached_property

import numpy as np
from scipy.linalg import toeplitz

from splitpsf._checks import Array, Shape
from splitpsf.operators.axis_products import multiply_axis
from splitpsf.optics import PSF, Grid
from splitpsf.optics.psf import FWHM_PER_SIGMA

# Planes on either side of focus differ by a few percent in a mixture that was fitted to a
# symmetric PSF, and by about a quarter when the widths along y and x differ by 30%.
_DEPTH_CONTRAST = 0.15
_DIMMEST_PLANE = 0.1  # Of the peak in focus: a dimmer plane is beyond the range of depths.
_LEAST_HALF_WIDTH = 0.75  # In voxels: sampling makes no spot look narrower.
# In half widths. Windows take in the first rings, and in a plane the wider spot out of focus too.
_AXIAL_MARGIN, _LATERAL_MARGIN, _PLANE_MARGIN = 4, 6, 8


class Spot:
    """The image of one emitter. Lengths are in µm unless they are said to be in voxels.

    Attributes
    ----------
    flat
        The axes on which the image is one voxel thick.
    half_width
        The half width at half maximum, widened where the voxels do not resolve it.
    peak
        The highest mean count that one photon gives.
    """

    def __init__(self, psf: PSF, grid: Grid) -> None:
        self.psf, self.size, self.volume = psf, np.array(grid.voxel_size), grid.voxel_volume
        self.flat = np.array(grid.shape) == 1
        self.plane = self.flat.tolist() == [True, False, False]
        self.mode = psf.mode()
        widths = np.where(np.isfinite(found := psf.fwhm()), found, psf.reach / 2)
        self.half_width = np.maximum(widths / 2, ~self.flat * _LEAST_HALF_WIDTH * self.size)
        self.peak = self.volume * float(psf(self.mode))
        self._blurs: dict[Shape, tuple[list[Array], float, float]] = {}
        self.encodes_depth = self.plane and self._depth_contrast() > _DEPTH_CONTRAST

    @property
    def fitted(self) -> Array:
        """The axes along which the image tells the position."""
        return ~self.flat | self.encodes_depth

    @property
    def lateral(self) -> Array:
        """The axes across the beam."""
        return np.arange(self.psf.ndim) >= self.psf.ndim - 2

    @property
    def across(self) -> Array:
        """The axes on which a spot stands out from its background: lateral ones, if any is seen."""
        seen = self.lateral & ~self.flat
        return seen if seen.any() else ~self.flat

    @property
    def sigma(self) -> Array:
        """The core's standard deviation in voxels."""
        return np.where(self.flat, 0, 2 * self.half_width / self.size / FWHM_PER_SIGMA)

    @cached_property
    def margin(self) -> Array:
        """The number of voxels on each side of an emitter that its fit looks at."""
        across = _PLANE_MARGIN if self.plane else _LATERAL_MARGIN
        widths = np.where(self.lateral, across, _AXIAL_MARGIN)
        return np.ceil(widths * self.half_width / self.size).astype(int) * ~self.flat

    def image(self, shape: Shape, position: Array) -> Array:
        """Return the mean counts that one photon gives in a box of voxels."""
        return self.volume * self.psf.render(Grid(shape, self.size), position)

    def smoothed(self, images: Array) -> tuple[Array, float, float]:
        """Blur a batch by the core's width.

        Also return what one photon gives: the blurred height above the average, and the average.
        """
        shape = images.shape[1:]
        if shape not in self._blurs:
            pairs = zip(shape, self.sigma)
            lines = [np.exp(-0.5 * (np.arange(n) / (s or 1)) ** 2).round(4) for n, s in pairs]
            middle = np.array(shape) // 2
            image = self.image(shape, middle * self.size - self.mode)
            matrices = [toeplitz(line.astype(np.float32)) for line in lines]
            response = _blur(matrices, image[None] - image.mean())[0, *middle]
            self._blurs[shape] = matrices, max(response, 1e-3 * self.peak), image.mean()
        matrices, response, average = self._blurs[shape]
        return _blur(matrices, images), response, average

    def limits(self, shape: Shape) -> tuple[Array, Array]:
        """Return the lowest and the highest position of an emitter that is seen in a box."""
        low = -self.mode - 2 * self.half_width
        high = -self.mode + 2 * self.half_width + (np.array(shape) - 1) * self.size
        if self.plane:
            low[0], high[0] = self._depth_range
        return low, high

    @cached_property
    def _depth_range(self) -> tuple[float, float]:
        depths = -self.mode[0] + self.half_width[0] * _AXIAL_MARGIN * np.linspace(-1, 1, 65)
        if self.encodes_depth:
            heights = np.array([self._section(depth)[1].max() for depth in depths])
            depths = depths[heights >= _DIMMEST_PLANE * heights.max()]
        return depths[0], depths[-1]

    @cached_property
    def guesses(self) -> tuple[Array, Array]:
        """Offsets from an emitter to its brightest voxel, and the peaks that go with them.

        The first is in focus. In a single plane the others stand for other depths.
        """
        offsets, peaks = [self.mode], [self.peak]
        for depth in np.linspace(*self._depth_range, 8)[1:-1] if self.plane else ():
            axes, section = self._section(depth)
            if self.volume * section.max() > 1e-3 * self.peak:
                top = np.unravel_index(section.argmax(), section.shape)
                across = [x[i] for x, i in zip(axes, top)] if self.encodes_depth else self.mode[1:]
                offsets.append(np.array([-depth, *across]))
                peaks.append(self.volume * section.max())
        return np.array(offsets), np.array(peaks)

    def _section(self, depth: float, center: Array | None = None) -> tuple[list[Array], Array]:
        """Return lateral offsets, and the PSF on them for an emitter at this depth."""
        grid = Grid((1, 41, 41), self.half_width * 0.3)
        middle = self.mode[1:] if center is None else center
        position = np.array([depth, *(grid.center[1:] - middle)])
        return grid.axes(position)[1:], self.psf.render(grid, position)[0]

    def _depth_contrast(self) -> float:
        """Return the least difference in shape between planes that straddle a depth near focus."""
        shapes = []
        for depth in -self.mode[0] + self.half_width[0] * np.linspace(-1.5, 1.5, 31):
            (y, x), section = self._section(depth)
            # Neither a shift nor a change of brightness or background tells the depth.
            weights = np.square(section / (section.max() or 1)) + 1e-300
            center = np.array([weights.sum(axis=1) @ y, weights.sum(axis=0) @ x]) / weights.sum()
            section = self._section(depth, center)[1]
            section -= section.mean()
            shapes.append(section.ravel() / (np.linalg.norm(section) or 1))
        return float(np.linalg.norm(np.subtract(shapes[14:], shapes[:-14]), axis=1).min())

    @cached_property
    def _tails(self) -> list[Array]:
        """For each axis, the highest count per photon at each distance in voxels or beyond."""
        # Wide spots are smooth, so a coarser lattice will do for them.
        stride = np.maximum(self.sigma // 1, 1).astype(int)
        half = 6 * self.margin // stride
        grid = Grid(2 * half + 1, self.size * stride)
        image = self.volume * self.psf.render(grid, grid.center - self.mode)
        if self.plane:
            for offset in self.guesses[0]:
                position = grid.center - [offset[0], *self.mode[1:]]
                image = np.maximum(image, self.volume * self.psf.render(grid, position))
        tails = []
        for axis, (middle, step) in enumerate(zip(half, stride)):
            line = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1).max(axis=1)
            outward = np.maximum(line[middle:], line[middle::-1])
            tails.append(np.repeat(np.maximum.accumulate(outward[::-1])[::-1], step))
        return tails

    def extents(self, photons: Array, faintest: float) -> Array:
        """Return how many voxels away each emitter's light is still above a mean count."""
        reach = [np.searchsorted(-tail, -faintest / photons) for tail in self._tails]
        return np.maximum(np.transpose(reach), self.margin) * ~self.flat

    def for_search(self) -> "Spot":
        """Work out now what a search needs, so that copies sent to workers carry it."""
        _ = self._tails, self.guesses
        return self


def _blur(matrices: list[Array], images: Array) -> Array:
    images = images.astype(np.float32)
    for axis, matrix in enumerate(matrices, 1):
        images = multiply_axis(matrix, images, axis)
    return images
