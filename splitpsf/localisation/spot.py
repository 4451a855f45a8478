"""What localisation needs to know of a PSF on a lattice. It is worked out once for all frames."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.localisation.spline import Table, bake
from splitpsf.optics import PSF, Grid, VaryingMixture
from splitpsf.optics.psf import FWHM_PER_SIGMA

# Planes on either side of focus differ by a few percent in a mixture that was fitted to a
# symmetric PSF, and by about a quarter when the widths along y and x differ by 30%.
_DEPTH_CONTRAST = 0.15
_DIMMEST_PLANE = 0.03  # Of the peak in focus: a dimmer plane is beyond the range of depths.
_TYPICAL_PLANE = (
    0.15  # Emitters in dimmer planes are few, and do not set the distances of a search.
)
_DEFOCUSED = 1.3  # Where depth is told, a filter this much wider than in focus serves all depths.
_LOBE = 0.5  # A summit of this share of the highest may be the one that noise makes the highest.
_LEAST_HALF_WIDTH = 0.75  # In voxels: sampling makes no spot look narrower.
# In half widths. Windows take in the first rings, and the foot of the outermost lobes.
_AXIAL_MARGIN, _LATERAL_MARGIN, _LOBE_MARGIN = 4, 6, 4
_FARTHEST = 6  # In margins: light beyond is background.
_CORE = 1.5  # In half widths: summits this near the mode are the main lobe's own.
_KNOTS_A_SIGMA, _MOST_KNOTS = 1.8, 8  # The spline is then right to 0.1% of the peak.
_FLAT_HALF_WIDTH = 6  # In knots, on an axis that has no voxels to divide.
_NOTHING, _LARGEST_TABLE = 1e-6, 12_000_000  # A share of the peak, and a number of knots.
_MOST_GUESSES = 64


class Spot:
    """The image of one emitter, on three axes and in voxels, with a peak of 1.

    Axes that the PSF lacks come first. On a flat axis, a voxel is a knot of the table. An emitter's
    position is that of its anchor: the PSF's mode, or the middle of its lobes if it has several.

    Attributes
    ----------
    flat, fitted, lateral
        The axes on which the image is one voxel thick, tells the position, and is across the beam.
    unit, anchor
        In µm: a voxel, and the offset of the anchor from the source.
    peak
        The highest mean count that one photon gives.
    half_width
        The main lobe's half width at half maximum, widened where the voxels do not resolve it.
    lobed
        Whether a summit far from the mode is nearly as high.
    lobes, span
        The offsets from the anchor at which a spot may be detected, and the largest on each axis.
        In a plane the first column is minus a depth.
    margin
        The number of voxels on each side of an emitter that its fit looks at.
    nodes
        The y and x in voxels at which the table has the PSF. All else is the field's centre's.
    slack
        How far an emitter may lie before the first voxel of its window, and beyond the last.
    """

    def __init__(self, psf: PSF, grid: Grid) -> None:
        """Serve images that are flat where this grid is, and no larger."""
        self.psf, lacking = psf, (3 - psf.ndim, 0)
        shape = np.pad(grid.shape, lacking, constant_values=1)
        self.flat, self.lateral = shape == 1, np.array([False, psf.ndim > 1, True])
        self.plane = psf.ndim == 3 and self.flat.tolist() == [True, False, False]
        self.anchor = np.pad(np.asarray(psf.mode(), float), lacking)
        self.peak = grid.voxel_volume * float(psf(self.anchor[-psf.ndim :]))
        if not 0 < self.peak < np.inf:
            raise InputError("the PSF must be positive at its mode: define mode, if it is not 0")
        self._scale = grid.voxel_volume / self.peak
        widths = np.where(np.isfinite(found := psf.fwhm()), found, np.divide(psf.reach, 2))
        half = np.pad(widths / 2, lacking, constant_values=1)
        self.unit = np.where(self.flat, half / _FLAT_HALF_WIDTH, np.pad(grid.voxel_size, lacking))
        self._sigma = half / self.unit * 2 / FWHM_PER_SIGMA
        self.half_width = np.maximum(half / self.unit, _LEAST_HALF_WIDTH)
        self.encodes_depth, self._depths = False, np.zeros(1)
        offsets, image = self._survey()
        self.fitted = ~self.flat | self.encodes_depth
        offsets = self._find_lobes(offsets, image)
        self._set_limits(offsets, image)
        self.nodes, local = [np.zeros(1)] * 2, [psf]
        if isinstance(psf, VaryingMixture):
            self.nodes, local = list(map(np.divide, psf.nodes, self.unit[1:])), [*psf.at_nodes()]
        self.table = self._bake(shape, local)

    def light(self, offsets: Sequence[Array], psf: PSF | None = None) -> Array:
        """Sample the PSF itself, or a node's, on three axes of offsets from the anchor."""
        axes = [at + np.asarray(x) * unit for x, at, unit in zip(offsets, self.anchor, self.unit)]
        values = self._scale * (self.psf if psf is None else psf).on_axes(axes[-self.psf.ndim :])
        if not np.isfinite(values).all():
            raise InputError(f"the PSF ({type(self.psf).__name__}) has values that are not finite")
        return np.broadcast_to(values, [len(x) for x in axes])

    @property
    def across(self) -> Array:
        """The axes on which a spot stands out from its background: lateral ones, if any is seen."""
        seen = self.lateral & ~self.flat
        return seen if seen.any() else ~self.flat

    @property
    def sigma(self) -> Array:
        """The standard deviation of a typical spot's core."""
        return np.where(self.flat, 0, 2 * self.half_width / FWHM_PER_SIGMA) * self._widening

    @property
    def _widening(self) -> float:
        return _DEFOCUSED if self.encodes_depth else 1.0

    def height_at(self, depth: Array) -> Array:
        """Return the peak of the image of emitters at these z. It is 1 unless this is a plane."""
        return np.interp(-depth, self._depths, self._peaks) if self.plane else np.ones_like(depth)

    def margins(self, depth: Array) -> Array:
        """Return the margin of emitters at these z, which grows with their lobes' distance."""
        if not self.encodes_depth:
            return np.tile(self.margin, (len(depth), 1))
        order = np.argsort(self.lobes[:, 0])
        planes, firsts = np.unique(self.lobes[order, 0], return_index=True)
        spans = np.maximum.reduceat(
            np.abs(self.lobes[order]).max(axis=1, where=self.lateral, initial=0), firsts
        )
        reach = np.interp(-depth, planes, spans)[:, None] + _LOBE_MARGIN * self.half_width
        return np.maximum(np.ceil(reach).astype(int) * ~self.flat, self.margin)

    def light_in_plane(self, depth: Array, derivative: int = 0) -> Array:
        """Return the sum over the whole plane for emitters at these z, or its slope."""
        return self._sums(-depth, derivative) * (-1) ** derivative

    def _survey(self) -> tuple[list[Array], Array]:
        """Sample all that an image can show, coarsely. In a plane, settle the range of depths."""
        far = (
            _FARTHEST * np.where(self.lateral, _LATERAL_MARGIN, _AXIAL_MARGIN) * FWHM_PER_SIGMA / 2
        )
        counts = np.ceil(far).astype(int) * (~self.flat | self.plane)
        offsets = [np.arange(-n, n + 1) * step for n, step in zip(counts, self._sigma)]
        image = self.light(offsets)
        if not self.plane:
            return offsets, image
        peaks = image.max(axis=(1, 2))
        bright = np.any(image[peaks >= _LOBE * peaks.max()] >= _LOBE**2 * peaks.max(), axis=0)
        extent = max(
            np.abs(x[bright.any(axis=1 - i)]).max() / self.half_width[1 + i]
            for i, x in enumerate(offsets[1:])
        )
        self.encodes_depth = (
            self._depth_contrast(max(_LATERAL_MARGIN, extent + _CORE)) > _DEPTH_CONTRAST
        )
        ends = _AXIAL_MARGIN * self.half_width[0] * np.array([-1, 1])
        if self.encodes_depth:
            ends = offsets[0][peaks >= _DIMMEST_PLANE * peaks.max()][[0, -1]]
            ends += self._sigma[0] * np.array([-1, 1])
        offsets[0] = np.arange(np.floor(ends[0] / 2), np.ceil(ends[1] / 2) + 1) * 2
        peaks = (image := self.light(offsets)).max(axis=(1, 2))
        within = np.flatnonzero(peaks >= self.encodes_depth * _DIMMEST_PLANE * peaks.max())
        kept = slice(within[0], within[-1] + 1)
        self._sums = CubicSpline(offsets[0], image.sum(axis=(1, 2)) * self._sigma[1:].prod())
        self._depths, self._peaks = offsets[0][kept], peaks[kept]
        return [self._depths, *offsets[1:]], image[kept]

    def _depth_contrast(self, extent: float) -> float:
        """Return the least difference in shape between planes that straddle a depth near focus."""
        steps, shapes = np.arange(-extent, extent + 0.15, 0.3), []
        y, x = (steps * half for half in self._sigma[1:] * FWHM_PER_SIGMA / 2)
        depths = self.half_width[0] * np.linspace(-1.5, 1.5, 31)
        for depth, section in zip(depths, self.light([depths, y, x])):
            # Neither a shift nor a change of brightness or background tells the depth.
            weights = np.square(section / (section.max() or 1)) + 1e-300
            center = np.array([weights.sum(axis=1) @ y, weights.sum(axis=0) @ x]) / weights.sum()
            section = self.light([depth[None], y + center[0], x + center[1]]).ravel()
            section = section - section.mean()
            shapes.append(section / (np.linalg.norm(section) or 1))
        return float(np.linalg.norm(np.subtract(shapes[14:], shapes[:-14]), axis=1).min())

    def _find_lobes(self, offsets: list[Array], image: Array) -> list[Array]:
        """Find the summits of each plane as the filter sees them, and move the anchor amid them."""
        if self.plane and not self.encodes_depth:
            offsets, image = [np.zeros(1), *offsets[1:]], image[self._depths == 0]
        smooth = ndimage.gaussian_filter(
            image, self._widening * self.across, mode="constant", truncate=3
        )
        highest = smooth.max(axis=(1, 2), keepdims=True) if self.plane else smooth.max()
        summit = smooth >= ndimage.maximum_filter(smooth, 1 + 2 * self.across)
        found = np.nonzero(summit & (smooth >= _LOBE * highest))
        lobes = np.column_stack([x[i] for x, i in zip(offsets, found)])
        strong = lobes[smooth[found] >= _LOBE * smooth.max()] * ~self.flat
        middle = (strong.min(axis=0) + strong.max(axis=0)) / 2
        self.lobed = bool((np.abs(strong) > _CORE * self.half_width).any())
        if not self.lobed:
            middle = np.zeros(3)
            lobes = lobes if self.encodes_depth else np.zeros((1, 3))
        self.anchor = self.anchor + middle * self.unit
        self.lobes = (
            lobes[np.linspace(0, len(lobes) - 1, min(len(lobes), _MOST_GUESSES)).astype(int)]
            - middle
        )
        typical = self.height_at(-self.lobes[:, 0]) >= _TYPICAL_PLANE
        self.span = np.abs(self.lobes[typical]).max(axis=0) * ~self.flat
        depths = self._depths if self.plane else offsets[0] - middle[0]
        return [depths, offsets[1] - middle[1], offsets[2] - middle[2]]

    def _set_limits(self, offsets: list[Array], image: Array) -> None:
        widths = np.where(self.lateral, _LATERAL_MARGIN, _AXIAL_MARGIN) * self.half_width
        widths = np.maximum(widths, self.span + _LOBE_MARGIN * self.half_width)
        self.margin = np.ceil(widths).astype(int) * ~self.flat
        self.slack = np.tile(2 * self.half_width * ~self.flat, (2, 1))
        if self.plane:
            self.slack[:, 0] = self._depths[-1], -self._depths[0]
        distances = np.arange(_FARTHEST * self.margin.max())
        self.tails = np.zeros((3, len(distances)))
        for axis in np.flatnonzero(~self.flat):
            line = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1).max(axis=1)
            sides = [np.interp(sign * distances, offsets[axis], line, 0, 0) for sign in (-1, 1)]
            self.tails[axis] = np.maximum.accumulate(np.maximum(*sides)[::-1])[::-1]

    def _bake(self, shape: Array, local: list[PSF]) -> Table:
        """Tabulate as far as there is light, and as an image of this shape can show it."""
        knots = np.ceil(_KNOTS_A_SIGMA / self._sigma).clip(1, _MOST_KNOTS).astype(int)
        reach = np.minimum((self.tails > _NOTHING).sum(axis=1), shape + self.slack[0]) * ~self.flat
        least, planes = np.minimum(reach, 2 * self.margin), (np.ptp(self._depths) + 1) * len(local)
        while planes * np.prod(2 * reach * knots + 1) > _LARGEST_TABLE and (reach > least).any():
            reach = np.maximum(0.9 * reach, least)
        self.tails[np.arange(self.tails.shape[1]) > reach[:, None]] = 0
        low, high = -reach.astype(float), reach.astype(float)
        if self.plane:
            low[0], high[0] = self._depths[[0, -1]]
        return bake([partial(self.light, psf=psf) for psf in local], low, high, knots, self.nodes)
