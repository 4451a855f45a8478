"""The separate bright objects of a stack, before it is known which of them make one bead."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.beads.peaks import SHADING, Peaks
from splitpsf.beads.profiles import measure_core
from splitpsf.beads.volume import Box, Overview, box_about, corner, read_box, volume_shape
from splitpsf.camera.counts import Counts

CONE_SLOPE = 3.5  # A paraxial cone's radius in lateral FWHM, for each axial FWHM of defocus.
MOST_SPOTS, _MOST_FAILURES = 3000, 500  # They bound the time spent on an image that is no slide.
# An object is what stays above this share of its top. The ripples of one lobe hang together there,
# and beads more than two FWHM apart do not.
_CONTOUR = 0.35
_LARGEST = np.array([8, 14, 14])  # In FWHM from its top: past the far lobe of a tetrapod.
FAINT = 0.15  # Of a bead's height: the rings of a sound PSF are fainter, and its lobes brighter.
_SIGNIFICANT = 3  # Standard errors, for a spot that was already found at twice as many.
# The neighbours of a resolved spot's top hold this share of it in a plane, and in a line.
_SPILL, _LINE_SPILL = 0.5, 0.2
_GUESS = 3.0  # In bins: the FWHM of a spot that shows best at that binning.
# In FWHM, the box whose rim is clear of the spot. The first allows for a guess far too short in z.
_BOX, _FIRST_BOX = np.array([1.5, 3, 3]), np.array([10.6, 4.3, 4.3])
_SLACK, _WIDEST = (
    1.2,
    33,
)  # A box is read again if it is this much too small, up to so many guesses.
_HIDDEN = 3  # A saturated spot may be this much brighter than it shows.


@dataclass(frozen=True, eq=False)
class Spot:
    """A bright spot as it was measured in its immediate surroundings.

    Attributes
    ----------
    fwhm, extent
        The FWHM, NaN where it is unknown; and the same with a guess in place of NaN.
    noise
        The stack's noise as a multiple of Poisson noise.
    """

    counts: Counts = field(repr=False)
    center: Array
    fwhm: Array
    extent: Array
    height: float
    background: float
    noise: float

    @property
    def shape(self) -> Array:
        return volume_shape(self.counts)

    @property
    def saturated(self) -> bool:
        return bool(self.counts.saturated.reshape(self.shape)[self.box(self.extent / 2)].any())

    def box(self, reach: Array) -> Box:
        return box_about(self.center, reach, self.shape)


def typical(values: Array, heights: Array) -> float:
    """Return a median that neither many faint specks nor one bright clump decides."""
    if not (known := np.isfinite(values)).any():
        return np.nan
    weights = np.sqrt(heights[known])
    return float(np.quantile(values[known], 0.5, weights=weights, method="inverted_cdf"))


def typical_fwhm(spots: Sequence[Spot]) -> Array:
    """Return the spots' usual FWHM in voxels, with a guess on an axis where none has one."""
    heights = np.array([spot.height for spot in spots])
    measured = [typical(column, heights) for column in np.array([s.fwhm for s in spots]).T]
    return np.where(np.isnan(measured), np.median([s.extent for s in spots], axis=0), measured)


def brightest_spots(counts: Counts, peaks: Peaks, noise: float, count: int) -> list[Spot]:
    """Measure a few of the brightest peaks, to learn the scale of a stack's spots."""
    spots: list[Spot] = []
    for center, contrast, _, bins in list(zip(*peaks))[:_MOST_FAILURES]:
        if len(spots) == count or (spots and contrast < FAINT * spots[0].height):
            break
        if all(np.linalg.norm((center - spot.center) / spot.extent) > 2 for spot in spots):
            spots += filter(None, [measure_spot(counts, center, _GUESS * bins, noise)])
    return spots


def find_spots(
    counts: Counts, peaks: Peaks, noise: float, overview: Overview, fwhm: Array
) -> dict[Spot, Array]:
    """Return each object's top, with the indices of the overview's samples that it covers.

    Peaks are skipped if they hang together with a higher one, or could be its rings.
    """
    claimed, halo = np.zeros(overview.shape, bool), np.zeros(len(peaks.contrasts))
    samples = np.clip(np.round(overview.sample_at(peaks.centers)), 0, overview.shape - 1)
    spots: dict[Spot, Array] = {}
    failures = 0
    for index, (center, contrast, error, bins) in enumerate(zip(*peaks)):
        if len(spots) == MOST_SPOTS or failures == _MOST_FAILURES + len(spots):
            break
        ring = halo[index] and contrast < halo[index] + _SIGNIFICANT * error
        if ring or claimed[*samples[index].astype(int)]:
            continue
        spot = measure_spot(counts, center, _GUESS * bins, noise)
        if spot is None or (region := _region(spot, overview, fwhm, claimed)) is None:
            failures += 1
            continue
        spots[spot] = region
        strength = contrast * (_HIDDEN if spot.saturated else 1)
        size = np.maximum(np.ptp(region, axis=0) * overview.step / 2, spot.extent)
        gaps = np.maximum(np.abs(peaks.centers - spot.center) - (peaks.bins - 1) / 2, 0)
        halo += strength * np.minimum(halo_bound(gaps / size), FAINT)
    return spots


def halo_bound(offsets: Array) -> Array:
    """Bound the lobes and rings of an aberrated PSF of height 1, at offsets in FWHM.

    Within the cone they fall as the square of the distance, but on the axis only as the distance.
    """
    depth, radius = np.abs(offsets[:, 0]), np.hypot(offsets[:, 1], offsets[:, 2]) + 1e-9
    outside = np.minimum((CONE_SLOPE * depth + 2) / radius, 1) ** 2
    axial = np.where(radius < 1, 2 / np.maximum(depth, 1), 0)
    return np.maximum(np.minimum(outside / (radius**2 + 2 * depth**2), 1), axial)


def _region(spot: Spot, overview: Overview, fwhm: Array, claimed: Array) -> Array | None:
    """Claim and return the samples that hang together with a spot, unless another has some."""
    center = overview.sample_at(spot.center)
    box = box_about(center, _LARGEST * np.maximum(fwhm / overview.step, 1), overview.shape)
    excess = overview.values[box] - np.float32(spot.background)
    top = tuple(np.clip(np.round(center).astype(int) - corner(box), 0, np.array(excess.shape) - 1))
    if excess[top] <= 0:
        return None
    labels = ndimage.label(excess > _CONTOUR * excess[top])[0]
    region = labels == labels[top]
    # On the flank of far brighter light, or joined to an object that is already known.
    if claimed[box][region].any() or _CONTOUR * excess[region].max() > excess[top]:
        return None
    claimed[box] |= region
    return np.argwhere(region) + corner(box)


def measure_spot(counts: Counts, center: Array, guess: Array, noise: float) -> Spot | None:
    """Measure the spot at a peak, or return None if it is no resolved spot."""
    shape, extent = volume_shape(counts), guess
    reach = _FIRST_BOX * extent
    for _ in range(3):
        box = box_about(center, reach, shape)
        photons, center = read_box(counts, box), center - corner(box)
        planes = photons[box_about(center, guess / 2, np.array(photons.shape))[0]]
        rim = [planes.take([0, -1], axis).ravel() for axis in (1, 2) if shape[axis] > 1]
        background = quiet_level(np.concatenate(rim or [planes.ravel()]))
        excess = photons - np.float32(background)
        core = measure_core(excess, center, background, recenter=True, guess=extent)
        center, extent = core.center + corner(box), np.where(np.isnan(core.fwhm), extent, core.fwhm)
        wanted = np.minimum(_BOX * extent, _WIDEST * guess)
        if ((wanted <= _SLACK * reach) | (reach >= shape)).all():
            break
        reach = np.maximum(reach, _SLACK * wanted)
    if np.isnan(core.fwhm[0]):
        column = excess[:, round(core.center[1]), round(core.center[2])]
        extent[0] = max(int((column > core.height / 2).sum()), guess[0])
    if np.isnan(core.fwhm[1:]).sum() == 1:
        extent[1:] = np.where(shape[1:] > 1, np.nanmax(core.fwhm[1:]), extent[1:])
    at_border = np.minimum(center, shape - 1 - center) < 2 * extent
    endless = (np.isnan(core.fwhm) & ~at_border)[1:].any()
    dust = shape[0] > 1 and np.isnan(core.fwhm[0]) and core.height < SHADING * background
    if core.height <= 0 or endless or dust:
        return None
    if not _is_resolved(excess, core.center, extent, noise * np.sqrt(background)):
        return None
    return Spot(counts, center, core.fwhm, extent, core.height, background, noise)


def _is_resolved(excess: Array, center: Array, extent: Array, noise: float) -> bool:
    """Tell a spot from warm pixels, alone or in a row."""
    shape = np.array(excess.shape)
    planes = excess[box_about(center, np.array([max(extent[0] / 2 - 1, 0), 1, 1]), shape)]
    near = planes.mean(axis=0)
    error = noise * np.sqrt((near.size - 1) / len(planes))
    spill = (_SPILL if near.size == 9 else _LINE_SPILL) * near.max()
    lines = (line for line in (near.sum(axis=0), near.sum(axis=1)) if len(line) > 1)
    thin = any(line.sum() < (1 + _LINE_SPILL) * line.max() for line in lines)
    return not thin and near.sum() - near.max() >= max(spill, _SIGNIFICANT * error)


def quiet_level(values: Array) -> float:
    """Return the mean of all within five deviations. A median of few photons would be biased."""
    low, middle = np.quantile(values, [0.16, 0.5])
    spread = max(middle - low, np.sqrt(middle + 1))
    return float(values[values <= middle + 5 * spread].mean(dtype=float))
