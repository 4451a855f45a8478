"""One spot for each bead of a stack. Everything here counts in voxels, on the axes z, y, x."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from splitpsf._checks import Array
from splitpsf.problems.bead_peaks import find_peaks, read_box, volume_shape
from splitpsf.problems.bead_profiles import measure_core
from splitpsf.problems.counts import Counts

#: A widefield cone's radius in lateral FWHM, for each axial FWHM of defocus.
CONE_SLOPE = 3.5
MOST_SPOTS = 3000
_MOST_FAILURES = 500
_LOBE_DISTANCE = 4.0


@dataclass(frozen=True, eq=False)
class Spot:
    """A bright spot as it was measured in its immediate surroundings.

    Attributes
    ----------
    fwhm, extent
        The FWHM, NaN where it is unknown; and the same with a guess in place of NaN.
    noise
        The stack's noise as a multiple of Poisson noise.
    lobe
        The offset of the PSF's second lobe, or zeros.
    """

    counts: Counts = field(repr=False)
    center: Array
    fwhm: Array
    extent: Array
    height: float
    background: float
    noise: float
    saturated: bool
    lobe: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def shape(self) -> Array:
        return np.array(volume_shape(self.counts))

    def box(self, reach: Array) -> tuple[slice, ...]:
        return _box(self.center, reach, self.shape)

    def offsets(self, box: tuple[slice, ...]) -> list[Array]:
        """Return the offsets of a box's voxels from the centre, along each axis."""
        return [np.arange(part.start, part.stop) - at for part, at in zip(box, self.center)]


def find_spots(counts: Counts) -> list[Spot]:
    """Measure peaks from the strongest down, skipping those that a stronger spot explains."""
    peaks, noise = find_peaks(counts)
    explained = np.zeros(len(peaks.contrasts))
    spots: list[Spot] = []
    failures = 0
    for index, (center, contrast, error, bins) in enumerate(zip(*peaks)):
        if len(spots) == MOST_SPOTS or failures == _MOST_FAILURES + len(spots):
            break
        if explained[index] and contrast < explained[index] + 3 * error:
            continue
        spot = _measure(counts, center, bins, noise)
        if spot is None or _repeats(spot, spots):
            failures += 1
            continue
        spots.append(spot)
        offsets = np.maximum(np.abs(peaks.centers - spot.center) - (peaks.bins - 1) / 2, 0)
        strength = max(contrast, 0.5 * spot.height) * (3 if spot.saturated else 1)
        explained += strength * _lobe_bound(offsets / spot.extent)
    return spots


def join_lobes(fields: list[list[Spot]], fwhm: Array) -> list[list[Spot]]:
    """Make one spot of each pair, if most spots of all stacks come in pairs of the same offset."""
    spots = [spot for spots in fields for spot in spots]
    if len(spots) < 2:
        return fields
    centers = np.array([spot.center for spot in spots])
    heights = np.array([spot.height for spot in spots])
    homes = np.repeat(np.arange(len(fields)), [len(spots) for spots in fields])
    # A fourth coordinate keeps the stacks apart.
    points = np.column_stack([centers / fwhm, 10 * _LOBE_DISTANCE * homes])
    distances, nearest = KDTree(points).query(points, k=3)
    partner = nearest[:, 1]
    offsets = centers[partner] - centers
    paired = (distances[:, 1] < _LOBE_DISTANCE) & (distances[:, 2] > 1.2 * distances[:, 1])
    paired &= (partner[partner] == np.arange(len(spots))) & (heights > 0.1 * heights[partner])
    starts = np.flatnonzero(paired & paired[partner])
    if not starts.size:
        return fields
    weights = np.sqrt(heights)
    alike = cdist(offsets[starts] / fwhm, offsets[starts] / fwhm) < 0.6
    # Of the two directions, the one that starts from the brighter lobes wins.
    first = starts[alike[(alike @ weights[starts]).argmax()]]
    if weights[first].sum() + weights[partner[first]].sum() < 0.65 * weights.sum():
        return fields
    lobe = np.median(offsets[first], axis=0)
    joined: list[list[Spot]] = [[] for _ in fields]
    for index in np.setdiff1d(np.arange(len(spots)), partner[first]):
        saturated = spots[index].saturated or (index in first and spots[partner[index]].saturated)
        joined[homes[index]].append(replace(spots[index], lobe=lobe, saturated=saturated))
    return joined


def defocuses(spot: Spot) -> bool:
    """Tell whether a spot fades on both sides along z, and does not merely drift away."""
    if np.isnan(spot.fwhm[0]):
        return False
    box = spot.box(spot.extent * [3, 4, 4])
    sigmas = spot.extent * [0, 0.3, 0.3]
    excess = ndimage.gaussian_filter(read_box(spot.counts, box), sigmas) - spot.background
    tops, focus = excess.max(axis=(1, 2)), round(spot.center[0]) - box[0].start
    return bool(max(tops[: focus + 1].min(), tops[focus:].min()) < 0.65 * tops[focus])


def quiet_level(values: Array) -> float:
    """Return the mean without bright outliers. A median of few photons would be biased."""
    low, middle = np.quantile(values, [0.16, 0.5])
    return float(values[values <= middle + 4 * max(middle - low, 1)].mean(dtype=float))


def _box(center: Array, reach: Array, shape: Array) -> tuple[slice, ...]:
    middle, half = np.round(center).astype(int), np.ceil(reach).astype(int)
    starts, stops = np.maximum(middle - half, 0), np.minimum(middle + half + 1, shape)
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def _lobe_bound(offsets: Array) -> Array:
    """Bound the lobes and rings of an aberrated PSF of height 1, at offsets in FWHM."""
    depth, radius = offsets[:, 0], np.hypot(offsets[:, 1], offsets[:, 2]) + 1e-9
    outside = np.minimum((CONE_SLOPE * depth + 2) / radius, 1) ** 2
    rings = outside / (radius**2 + 2 * depth**2)
    axial = np.where(radius < 1, 2 / np.maximum(depth, 1), 0)
    return np.maximum(np.minimum(rings, 1), axial)


def _repeats(spot: Spot, spots: list[Spot]) -> bool:
    if not spots:
        return False
    offsets = np.array([other.center for other in spots]) - spot.center
    extents = np.maximum([other.extent for other in spots], spot.extent)
    return bool((np.linalg.norm(offsets / extents, axis=1) < 0.75).any())


def _measure(counts: Counts, center: Array, bins: Array, noise: float) -> Spot | None:
    """Measure the spot at a peak, or return None if it is no compact, resolved spot."""
    shape = np.array(volume_shape(counts))
    extent = 3.0 * bins
    reach = np.array([32, *(3 * extent[1:] + 4)])
    for _ in range(3):
        box = _box(center, reach, shape)
        start = np.array([part.start for part in box])
        photons = read_box(counts, box)
        focus = round(center[0]) - start[0]
        planes = photons[max(focus - 2, 0) : focus + 3]
        rim = [planes.take([0, -1], axis).ravel() for axis in (1, 2) if shape[axis] > 1]
        background = quiet_level(np.concatenate(rim or [planes.ravel()]))
        excess = photons - np.float32(background)
        core = measure_core(excess, center - start, background, recenter=True, guess=extent)
        center = core.center + start
        extent = np.where(np.isnan(core.fwhm), extent, core.fwhm)
        wanted = np.minimum(extent * [1.5, 3, 3], 100)
        if ((wanted <= 1.2 * reach) | (reach >= shape)).all():
            break
        reach = np.maximum(reach, 1.2 * wanted)
    if np.isnan(core.fwhm[0]):
        extent[0] = max(np.count_nonzero(_column(excess, core.center) > core.height / 2), 3)
    at_border = np.minimum(center, shape - 1 - center) < 2 * extent
    if core.height <= 0 or (np.isnan(core.fwhm) & ~at_border)[1:].any():
        return None
    if not _is_compact(excess, core.center, extent):
        return None
    saturated = counts.saturated.reshape(shape)[_box(center, 0.6 * extent, shape)].any()
    return Spot(counts, center, core.fwhm, extent, core.height, background, noise, bool(saturated))


def _column(excess: Array, center: Array) -> Array:
    return excess[:, round(center[1]), round(center[2])]


def _is_compact(excess: Array, center: Array, extent: Array) -> bool:
    """Tell a spot from a single warm pixel, and from a point on a ridge or a ring."""
    plane = excess[_box(center, extent / 4, np.array(excess.shape))[0]].mean(axis=0)
    near = plane[_box(center[1:], np.ones(2), np.array(plane.shape))]
    if near.sum() < (1.5 if near.size == 9 else 1.2) * near.max():
        return False
    plane = ndimage.gaussian_filter(plane, extent[1:] / 5)
    if min(plane.shape) == 1:
        return True
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    circle = center[1:, None] + 1.3 * extent[1:, None] * [np.sin(angles), np.cos(angles)]
    ring = ndimage.map_coordinates(plane, circle, order=1)
    top = plane[round(center[1]), round(center[2])]
    return bool(np.minimum(ring[:12], ring[12:]).max() < 0.6 * top)
