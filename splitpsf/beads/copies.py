"""Decide what is one bead: the object whose shifted copies explain most of the light.

Each bright object in turn serves as a template, and is fitted at every place in every stack. The
lobes of one PSF are turned or mirrored, and are no copies of each other. So what the best template
leaves over is either a further lobe, if it comes with the other copies too, or something foreign.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from splitpsf._checks import Array
from splitpsf.beads.spots import FAINT, Spot, halo_bound, measure_spot
from splitpsf.beads.volume import Overview, box_between, corner

# The correlation from which an object is a copy. Beads of one field reach 0.95, and the two lobes
# of a double helix stay under 0.7.
_ALIKE = 0.8
_SIGNIFICANT = 6  # Standard errors of a copy's height, which noise does not reach in any stack.
_CENTER_ERROR = 0.15  # In FWHM: the most by which noise moves the centre of a bright spot.
_LOWEST = 1 / 3  # Of an object's top: a doublet's halves are higher, and its flanks lower.
_ON_AXIS = 1.2  # In FWHM: two beads that are any closer show as one.
_EXTENDED = 3.2  # In FWHM: twice the width of one lobe's contour.
_WITNESSES, _OWNERS = 9, 3  # The brightest copies, and the nearest, that are asked about a lobe.
_MOST_TEMPLATES = 5  # Each costs a Fourier transform of every stack.
_LOBE_DISTANCE = 4.5  # In FWHM. The lobes of a double helix are closer; beads as a rule are not.
_SAME_OFFSET, _MOST_PAIRED = 0.6, 0.65  # Pairs agree within so many FWHM; this share must pair up.


class Survey(NamedTuple):
    """A stack's overview, and its objects with the samples that they cover."""

    overview: Overview
    regions: dict[Spot, Array]


@dataclass(frozen=True, eq=False)
class Outline:
    """A bead's bright light, in voxels from the top of its brightest lobe.

    Attributes
    ----------
    fwhm
        That of this lobe.
    low, high, middle
        The corners of the box about all lobes, and their centre.
    flux
        The light of the brightest plane, over the lobe's height.
    """

    fwhm: Array
    low: Array
    high: Array
    middle: Array
    flux: float

    @property
    def extended(self) -> bool:
        """Whether the light is far wider than a lobe."""
        return bool(np.max((self.high - self.low)[1:]) > _EXTENDED * self.fwhm[1:].min())


class Sources(NamedTuple):
    """For each stack, the copies of the bead and the foreign objects; and what a bead is like."""

    copies: list[list[Spot]]
    foreign: list[list[Spot]]
    outline: Outline
    paired: bool


class Template:
    """One object's light on its region and a FWHM about it."""

    def __init__(self, spot: Spot, survey: Survey, fwhm: Array) -> None:
        self.spot, self.fwhm, overview = spot, fwhm, survey.overview
        self.region, margin = survey.regions[spot], np.maximum(np.round(fwhm / overview.step), 1)
        ends = self.region.min(axis=0) - margin, self.region.max(axis=0) + margin
        box = box_between(*ends, overview.shape)
        self.values, self.anchor = (
            overview.values[box],
            overview.sample_at(spot.center) - corner(box),
        )
        self.mask = np.zeros(self.values.shape, bool)
        self.mask[*(self.region - corner(box)).T] = True
        self.mask = ndimage.maximum_filter(self.mask, (2 * margin + 1).astype(int))
        self.noise = spot.noise**2 * overview.variance

    def copies(self, survey: Survey) -> list[Spot]:
        """Return the copies in a stack, highest first."""
        if not survey.regions:
            return []
        overview, spots = survey.overview, list(survey.regions)
        kernel = (self.values - self.values[self.mask].mean()) * self.mask
        before = np.clip(np.round(self.anchor), 0, np.array(kernel.shape) - 1).astype(int)
        padded = np.pad(overview.values, np.transpose([before, kernel.shape - before - 1]), "edge")
        scales = signal.correlate(padded, kernel / np.sum(kernel**2), "valid", "fft")
        # A copy lies within an object, and is not far lower than that object's top.
        least = np.full(overview.shape, np.inf, np.float32)
        for spot, region in survey.regions.items():
            least[*region.T] = spot.height / self.spot.height * _LOWEST
        tops = np.argwhere(scales > least)
        around = np.clip(tops[:, None] + np.argwhere(np.ones((3, 3, 3))) - 1, 0, overview.shape - 1)
        tops = tops[scales[*tops.T] >= scales[*around.T].max(axis=0)]
        found: list[Spot] = []
        home: dict[str, Any] = {"counts": spots[0].counts, "noise": spots[0].noise}
        for top in tops[np.argsort(-scales[*tops.T], kind="stable")]:
            shift, rise = _summit(scales, top)
            likeness, scale, level = self._match(overview, top - before)
            center = overview.voxel_at(top + shift + self.anchor - before)
            if rise * likeness > _ALIKE and not self._is_part(center, found):
                height = rise * scale * self.spot.height
                found.append(
                    replace(self.spot, center=center, height=height, background=level, **home)
                )
        return found

    def _match(self, overview: Overview, start: Array) -> tuple[float, float, float]:
        """Fit a scale and a level at one place. Return the correlation beyond noise, and both."""
        samples = np.argwhere(self.mask) + start
        seen = ((samples >= 0) & (samples < overview.shape)).all(axis=1)
        own, other = self.values[self.mask][seen], overview.values[*samples[seen].T]
        products = np.cov(own, other, bias=True) + 1e-30
        noise = self.noise * np.array([own.mean(), other.mean()])
        energies = np.maximum(products.diagonal() - noise, products.diagonal() / 2)
        scale = products[0, 1] / energies[0]
        # Neighbouring samples share their noise, so the error is that of the voxels themselves.
        error = self.spot.noise * np.sqrt(
            other.mean() / overview.step.prod() / len(own) / energies[0]
        )
        likeness = products[0, 1] / np.sqrt(energies.prod()) * (scale > _SIGNIFICANT * error)
        return likeness, scale, max(other.mean() - scale * (own.mean() - self.spot.background), 0)

    def _is_part(self, center: Array, brighter: Sequence[Spot]) -> bool:
        """A ripple along the axis of a brighter copy looks like a bead, but is none."""
        gaps = np.reshape([spot.center - center for spot in brighter], (-1, 3)) / self.fwhm
        flat = self.spot.shape[1] == 1
        return bool((np.linalg.norm(gaps[:, 2 if flat else 1 :], axis=1) < _ON_AXIS).any())


def _summit(values: Array, top: Array) -> tuple[Array, float]:
    """Return how far a Gaussian's summit lies from its highest sample, and its ratio to that."""
    moved = [
        np.clip(top + s * np.eye(3, dtype=int), 0, np.array(values.shape) - 1) for s in (-1, 1)
    ]
    before, after = (np.log(np.maximum(values[*at.T] / values[*top], 0.1)) for at in moved)
    inside = (moved[0].diagonal() < top) & (moved[1].diagonal() > top)
    shift = inside * (before - after) / np.minimum(2 * (before + after), -1e-9)
    return shift, float(np.exp(shift @ (after - before) / 4))


def find_sources(surveys: Sequence[Survey], fwhm: Array) -> Sources:
    """Choose the template, and sort the objects that are not its copies."""
    objects = {spot: survey for survey in surveys for spot in survey.regions}
    trials: dict[Template, list[list[Spot]]] = {}
    known: set[Spot] = set()
    for spot in sorted(objects, key=lambda spot: (_is_damaged(spot), -spot.height)):
        first = next(iter(trials)).spot if trials else spot
        if len(trials) == _MOST_TEMPLATES or _is_damaged(spot) > _is_damaged(first):
            break
        if spot not in known and spot.height > FAINT**2 * first.height:
            template = Template(spot, objects[spot], fwhm)
            copies = [template.copies(survey) for survey in surveys]
            trials[template] = copies = _with_itself(spot, copies, surveys, objects[spot])
            # A template's lobes are not tried: they would only find the same beads.
            known |= set(objects).difference(*_leftovers(template, copies, surveys)[1])
    # Of templates that explain about as much, the smallest is the single bead.
    scores = {
        t: sum(np.sqrt(s.height) for each in found for s in each) for t, found in trials.items()
    }
    counts = {template: sum(map(len, found)) for template, found in trials.items()}
    strong = [t for t in trials if scores[t] >= np.sqrt(FAINT) * max(scores.values())]
    best = max(strong, key=lambda template: (counts[template], -len(template.region)))
    lobes, foreign = _leftovers(best, trials[best], surveys)
    copies, partner = _join_pairs(trials[best], best.spot.extent)
    outline = _outline(best, objects[best.spot].overview, lobes, partner)
    return Sources(_remeasured(copies), foreign, outline, bool(partner.any()))


def _is_damaged(spot: Spot) -> bool:
    room = np.minimum(spot.center, spot.shape - 1 - spot.center)
    return spot.saturated or bool(((room < spot.extent) & (spot.shape > 1))[1:].any())


def _with_itself(
    spot: Spot, copies: list[list[Spot]], surveys: Sequence[Survey], home: Survey
) -> list[list[Spot]]:
    """Put a template's own spot, as it was measured, in place of its copy."""
    own = copies[[survey is home for survey in surveys].index(True)]
    own[:] = [spot, *(c for c in own if np.linalg.norm((c.center - spot.center) / spot.extent) > 1)]
    return copies


def _remeasured(fields: list[list[Spot]]) -> list[list[Spot]]:
    """Give each copy its own widths, and take the template's error out of all centres."""
    own = {}
    for copy in (copy for each in fields for copy in each):
        center = np.clip(copy.center, 0, copy.shape - 1)
        spot = measure_spot(copy.counts, center, np.maximum(copy.extent, 3), copy.noise)
        own[copy] = spot or replace(copy, center=center, fwhm=np.full(3, np.nan))
    errors = np.array([(spot.center - copy.center) / copy.extent for copy, spot in own.items()])
    error = np.median(errors, axis=0).clip(-_CENTER_ERROR, _CENTER_ERROR)

    def moved(copy: Spot) -> Spot:
        center = np.clip(copy.center + error * copy.extent, 0, copy.shape - 1)
        return replace(copy, center=center, fwhm=own[copy].fwhm)

    return [list(map(moved, each)) for each in fields]


def _leftovers(
    template: Template, copies: list[list[Spot]], surveys: Sequence[Survey]
) -> tuple[list[Array], list[list[Spot]]]:
    """Return the regions of the template's own further lobes, and each stack's foreign objects."""
    every = [(copy, survey.overview) for each, survey in zip(copies, surveys) for copy in each]
    size = np.maximum(np.ptp(template.region, axis=0) * every[0][1].step, template.spot.extent)
    lobes: list[Array] = []
    foreign: list[list[Spot]] = []
    for own, (overview, regions) in zip(copies, surveys):
        centers = np.reshape([copy.center for copy in own], (-1, 3))
        heights, held = (
            np.array([copy.height for copy in own]),
            np.round(overview.sample_at(centers)),
        )
        foreign.append([])
        for spot, region in regions.items():
            if len(own) and cdist(held, region, "chebyshev").min() <= 1:
                continue
            gaps = spot.center - centers
            reach = heights * halo_bound(np.maximum(np.abs(gaps) / size - 0.5, 0))
            near = np.linalg.norm(gaps / template.spot.extent, axis=1) < _LOBE_DISTANCE
            for index in np.argsort(-(reach + near * heights))[:_OWNERS]:
                seen = _light_beside(own[index], gaps[index], every)
                top = _light_at(overview, spot.center) - spot.background
                possible = near[index] or spot.height < reach[index]
                if possible if np.isnan(seen) else top < 2 * seen * heights[index]:
                    if own[index] is template.spot and spot.height > FAINT * heights[index]:
                        lobes.append(region)
                    break
            else:
                foreign[-1].append(spot)
    return lobes, foreign


def _light_beside(copy: Spot, gap: Array, every: Sequence[tuple[Spot, Overview]]) -> float:
    """Return the light that most other copies have at this offset, over their height, or NaN."""
    shares = [
        (_light_at(overview, other.center + gap) - other.background) / other.height
        for other, overview in every[:_WITNESSES]
        if other is not copy and other.height > FAINT * copy.height
    ]
    seen = np.sort([share for share in shares if np.isfinite(share)])
    return seen[len(seen) // 2] if len(seen) else np.nan


def _light_at(overview: Overview, voxel: Array) -> float:
    """Return the highest of the samples about a point, or NaN outside the stack."""
    sample = overview.sample_at(voxel)
    if ((sample < -1) | (sample > overview.shape)).any():
        return np.nan
    return float(overview.values[box_between(sample - 0.5, sample + 0.5, overview.shape)].max())


def _join_pairs(fields: list[list[Spot]], fwhm: Array) -> tuple[list[list[Spot]], Array]:
    """If most copies come in pairs of one offset, a PSF of two like lobes is the simpler model.

    Return the first lobe of each bead, and the offset of the second, or zeros.
    """
    spots = [spot for spots in fields for spot in spots]
    centers, heights = np.array([s.center for s in spots]), np.array([s.height for s in spots])
    homes = np.repeat(np.arange(len(fields)), [len(spots) for spots in fields])
    # A fourth coordinate keeps the stacks apart.
    points = np.column_stack([centers / fwhm, 10 * _LOBE_DISTANCE * homes])
    distances, nearest = KDTree(points).query(points, k=3)
    partner = np.minimum(nearest[:, 1], len(spots) - 1)
    paired = (distances[:, 1] < _LOBE_DISTANCE) & (distances[:, 2] > distances[:, 1] + _SAME_OFFSET)
    paired &= (partner[partner] == np.arange(len(spots))) & (heights > FAINT * heights[partner])
    if not (starts := np.flatnonzero(paired & paired[partner])).size:
        return fields, np.zeros(3)
    offsets, weights = centers[partner] - centers, np.sqrt(heights)
    alike = cdist(offsets[starts] / fwhm, offsets[starts] / fwhm) < _SAME_OFFSET
    # Of the two directions, the one that starts from the brighter lobes wins.
    first = starts[alike[(alike @ weights[starts]).argmax()]]
    if weights[first].sum() + weights[partner[first]].sum() < _MOST_PAIRED * weights.sum():
        return fields, np.zeros(3)
    seconds = {spots[index] for index in partner[first]}
    joined = [[spot for spot in spots if spot not in seconds] for spots in fields]
    return joined, np.median(offsets[first], axis=0)


def _outline(template: Template, overview: Overview, lobes: list[Array], partner: Array) -> Outline:
    spot, samples = template.spot, np.vstack([template.region, *lobes])
    light, points = overview.values[*samples.T] - spot.background, overview.voxel_at(samples)
    points -= spot.center
    # About a third of a plane's light lies outside the contour.
    flux = 1.5 * np.bincount(samples[:, 0], light).max() * overview.step[1:].prod() / spot.height
    low, high = points.min(axis=0) - overview.step / 2, points.max(axis=0) + overview.step / 2
    middle = np.average(points, axis=0, weights=light**2) + partner / 2
    ends = low + np.minimum(partner, 0), high + np.maximum(partner, 0)
    return Outline(spot.extent, *ends, middle, flux * (1 + partner.any()))
