"""One spot for each bead of a stack. Everything here counts in voxels, on the axes z, y, x."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.beads.peaks import find_peaks, read_box, volume_shape
from splitpsf.beads.profiles import measure_core
from splitpsf.camera.counts import Counts

#: A widefield cone's radius in lateral FWHM, for each axial FWHM of defocus.
CONE_SLOPE = 3.5
MOST_SPOTS = 3000
_MOST_FAILURES = 500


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
    twin
        The offset of a peak that counts as part of this spot but is nearly as bright, or zeros.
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
    twin: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def shape(self) -> Array:
        return np.array(volume_shape(self.counts))

    def box(self, reach: Array) -> tuple[slice, ...]:
        return _box(self.center, reach, self.shape)

    def moved(self, offset: Array) -> "Spot":
        """Return the spot measured again, around another of its peaks."""
        bins = np.maximum(self.extent / 3, 1)
        other = _measure(self.counts, self.center + offset, bins, self.noise)
        return replace(other, lobe=self.lobe, saturated=self.saturated) if other else self

    def offsets(self, box: tuple[slice, ...]) -> list[Array]:
        """Return the offsets of a box's voxels from the centre, along each axis."""
        return [np.arange(part.start, part.stop) - at for part, at in zip(box, self.center)]


def find_spots(counts: Counts) -> list[Spot]:
    """Measure peaks from the strongest down, skipping those that a stronger spot explains."""
    peaks, noise = find_peaks(counts)
    # How much of each peak the spots so far may have caused, and which of them most.
    explained, largest = np.zeros((2, len(peaks.contrasts)))
    parents = np.zeros(len(explained), int)
    spots: list[Spot] = []
    failures = 0
    for index, (center, contrast, error, bins) in enumerate(zip(*peaks)):
        if len(spots) == MOST_SPOTS or failures == _MOST_FAILURES + len(spots):
            break
        if explained[index] and contrast < explained[index] + 3 * error:
            continue
        spot = _measure(counts, center, bins, noise)
        in_halo = contrast < 10 * largest[index]
        if not spot or _repeats(spot, spots) or (in_halo and _is_arc(spot, spots[parents[index]])):
            failures += 1
            continue
        offsets = np.maximum(np.abs(peaks.centers - spot.center) - (peaks.bins - 1) / 2, 0)
        strength = max(contrast, 0.5 * spot.height) * (3 if spot.saturated else 1)
        bound = strength * _lobe_bound(offsets / spot.extent)
        apart = np.linalg.norm(offsets / spot.extent, axis=1) > 0.9
        twins = np.flatnonzero(
            apart & (0.7 * contrast < peaks.contrasts) & (peaks.contrasts < bound)
        )
        spots.append(
            replace(spot, twin=peaks.centers[twins[0]] - spot.center) if twins.size else spot
        )
        explained += bound
        parents[bound > largest] = len(spots) - 1
        largest = np.maximum(largest, bound)
    return spots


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
    spread = max(middle - low, np.sqrt(middle + 1))
    return float(values[values <= middle + 5 * spread].mean(dtype=float))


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


def _is_arc(spot: Spot, parent: Spot) -> bool:
    """Tell a piece of a brighter spot's ring, long and flat, from a bead beside it."""
    ratios = spot.fwhm / parent.extent
    fainter = spot.height < 0.5 * parent.height
    return bool((ratios[1:] > (1.8 if fainter else 2.5)).any() or (fainter and ratios[0] < 0.4))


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
        extent[0] = max(int((_column(excess, core.center) > core.height / 2).sum()), 3)
    if np.isnan(core.fwhm[1:]).sum() == 1:
        extent[1:] = np.where(shape[1:] > 1, np.nanmax(core.fwhm[1:]), extent[1:])
    at_border = np.minimum(center, shape - 1 - center) < 2 * extent
    if core.height <= 0 or (np.isnan(core.fwhm) & ~at_border)[1:].any():
        return None
    # Dust and shading leave faint bumps in the background, alike in every plane.
    if shape[0] > 1 and np.isnan(core.fwhm[0]) and core.height < 0.15 * background:
        return None
    if not _is_compact(excess, core.center, extent, noise * np.sqrt(background)):
        return None
    # An axial lobe of a bead whose focus lies beyond the stack has a bright last plane beside it.
    around = _box(core.center, extent * [3, 1.5, 1.5], np.array(excess.shape))
    for end in {0, shape[0] - 1} & {around[0].start + start[0], around[0].stop + start[0] - 1}:
        plane = ndimage.gaussian_filter(excess[end - start[0]][around[1:]], extent[1:] / 4)
        if plane.max() > core.height or plane.mean() > 0.3 * core.height:
            core.fwhm[0] = np.nan
    saturated = counts.saturated.reshape(shape)[_box(center, 0.6 * extent, shape)].any()
    return Spot(counts, center, core.fwhm, extent, core.height, background, noise, bool(saturated))


def _column(excess: Array, center: Array) -> Array:
    return excess[:, round(center[1]), round(center[2])]


def _is_compact(excess: Array, center: Array, extent: Array, noise: float) -> bool:
    """Tell a spot from warm pixels, and from a point on a ridge or a ring."""
    planes = excess[_box(center, 0.4 * extent - 0.5, np.array(excess.shape))[0]]
    plane = planes.mean(axis=0)
    near = plane[_box(center[1:], np.ones(2), np.array(plane.shape))]
    error = noise * np.sqrt((near.size - 1) / len(planes))
    if near.sum() - near.max() < max((0.5 if near.size == 9 else 0.2) * near.max(), 3 * error):
        return False
    for line in (near.sum(axis=0), near.sum(axis=1)):
        if len(line) > 1 and line.sum() < 1.2 * line.max():
            return False
    if min(plane.shape) == 1:
        return True
    plane = ndimage.gaussian_filter(plane, extent[1:] / 5)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    circle = center[1:, None] + 1.3 * extent[1:, None] * [np.sin(angles), np.cos(angles)]
    ring = ndimage.map_coordinates(plane, circle, order=1, cval=np.nan)
    top = plane[round(center[1]), round(center[2])]
    return not (np.fmin(ring[:12], ring[12:]) > 0.6 * top).any()
