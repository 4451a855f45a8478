"""From stacks to the beads that are fit to calibrate with, and the reasons against the others."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, one_of, per_axis, positive, positive_number
from splitpsf.beads.likeness import core_photons, outliers, typical, typical_fwhm
from splitpsf.beads.lobes import align_twins, join_lobes
from splitpsf.beads.profiles import measure_fwhm
from splitpsf.beads.search import MOST_SPOTS, Spot, defocuses, find_spots
from splitpsf.beads.windows import CORE, Footprint, fits_whole
from splitpsf.camera.counts import Counts
from splitpsf.errors import InputError
from splitpsf.optics.bead import Bead

#: Why a candidate can be rejected. If several reasons hold, the first is given.
REASONS = {
    "saturated": "saturates the detector",
    "dim": "far dimmer than the other beads",
    "edge": "too near the edge of the image",
    "z-range": "focus too near the first or last plane",
    "crowded": "too close to another bead",
    "aggregate": "wider or far brighter than the other beads",
    "unlike": "shaped unlike the other beads",
}
_DIM_SHARE = 0.1
_TIGHT = (
    "The stack ends close to the bead's core, so the model lacks the PSF's halo and the "
    "background is uncertain. Record or crop a larger volume."
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A spot that may be a bead.

    Attributes
    ----------
    stack
        The index of its stack.
    position, fwhm
        In µm, the position in the whole stack. The FWHM is NaN where it cannot be measured.
    origin
        The index of its window's first voxel, or None if it is rejected.
    photons, background
        Its light, on one scale for all candidates, and the photons a voxel around it.
    reason
        A key of `REASONS`, or None if it is used.
    """

    stack: int
    position: Array
    origin: tuple[int, ...] | None
    photons: float
    background: float
    fwhm: Array
    reason: str | None


@dataclass(frozen=True, eq=False)
class Selection:
    """All candidates, a bead for each used one, their median FWHM in µm, and warnings."""

    candidates: tuple[Candidate, ...]
    beads: tuple[Bead, ...]
    fwhm: Array
    notes: tuple[str, ...]


def select_beads(
    stacks: Sequence[Counts],
    voxel_size: ArrayLike,
    *,
    window: float | None = None,
    keep: Collection[str] = (),
    diameter: float = 0.0,
    z_assumed: bool = False,
) -> Selection:
    """Find the beads in stacks, reject the unfit ones, and cut a window around each of the rest.

    Parameters
    ----------
    stacks
        Stacks of one to three axes. They share a voxel size, but may differ in shape.
    voxel_size
        In µm, for each axis.
    window
        The windows' full lateral width in µm. By default a lone bead in a small stack gets all
        of it, and other beads as much as the PSF's extent and their spacing suggest.
    keep
        Keys of `REASONS` that do not reject.
    diameter
        The beads' diameter in µm.
    z_assumed
        Whether the first axis may be time. If so, the beads must defocus along it.

    Raises
    ------
    InputError
        If there is no bead, if all are rejected, or if an assumed z axis shows no defocus.
    """
    size = _voxel_size(stacks, voxel_size)
    keep = [one_of("keep", name, REASONS) for name in ([keep] if isinstance(keep, str) else keep)]
    non_negative("diameter", diameter)
    lateral = None if window is None else positive_number("window", window) / 2 / size[1:]
    ndim = stacks[0].grey.ndim

    fields, fwhm, notes = _search(stacks)
    spots = [spot for field in fields for spot in field]
    homes = [index for index, field in enumerate(fields) for _ in field]
    if z_assumed and ndim == 3:
        _check_defocus(spots)
    if lateral is not None and (lateral < fwhm[1:])[spots[0].shape[1:] > 1].any():
        raise InputError(
            f"window ({window:g} µm) must be at least twice the beads' lateral FWHM: give "
            f"--window {2.1 * (fwhm * size)[1:][-ndim:].max():.2g} or more, or leave it out"
        )
    faults, footprint = _find_faults(fields, fwhm)
    reasons = [next((name for name in found if name not in keep), None) for found in faults]
    used = [index for index, reason in enumerate(reasons) if reason is None]
    if not used:
        raise InputError(_all_rejected(faults, keep))

    photons = np.array([core_photons(spot, fwhm) for spot in spots])
    bright = [spot for spot, found in zip(spots, faults) if "dim" not in found]
    chosen = {spots[index]: photons[index] for index in used}
    windows = _windows(chosen, fields, bright, footprint, lateral, size, diameter)
    scale = _window_over_core([bead for _, bead in windows.values()])
    candidates, beads = [], []
    for spot, home, light, reason in zip(spots, homes, (scale * photons).tolist(), reasons):
        start, background, widths = None, spot.background, (spot.fwhm * size)[-ndim:]
        if spot in windows:
            start, bead = windows[spot]
            background, widths = bead.background, measure_fwhm(bead)
            beads.append(replace(bead, photons=light))
        position = (spot.center * size)[-ndim:]
        candidates.append(Candidate(home, position, start, light, background, widths, reason))
    measured = np.ma.masked_invalid([candidates[index].fwhm for index in used])
    median = np.ma.median(measured, axis=0).filled(np.nan)
    notes += _warnings([faults[index] for index in used], len(spots), median / size[-ndim:])
    notes += [_TIGHT] * all(_is_tight(spot, fwhm) for spot in chosen)
    return Selection(tuple(candidates), tuple(beads), median, tuple(notes))


def _windows(
    used: dict[Spot, float],
    fields: list[list[Spot]],
    bright: list[Spot],
    footprint: Footprint,
    lateral: Array | None,
    size: Array,
    diameter: float,
) -> dict[Spot, tuple[tuple[int, ...], Bead]]:
    """Cut out each used spot, given its photons. Return its window's first voxel, and its bead."""
    rivals = [[spot for spot in field if spot in bright] for field in fields]
    reach, windows = footprint.reach(list(used), rivals, lateral), {}
    for spot, photons in used.items():
        ndim, whole = (
            spot.counts.grey.ndim,
            lateral is None and [spot] in rivals and fits_whole(spot),
        )
        box = spot.box(spot.shape if whole else reach)
        # Single precision halves the memory of a field's many windows.
        counts = spot.counts.photons(box[-ndim:], np.float32 if len(used) > 1 else np.float64)
        others = [each for field in fields if spot in field for each in field if each is not spot]
        mask, level = footprint.survey(spot, others, box, counts[(None,) * (3 - ndim)])
        origin = np.array([part.start for part in box])
        place = ((spot.center - origin) * size)[-ndim:]
        make = partial(Bead.from_counts, mask=mask.reshape(counts.shape), diameter=diameter)
        bead = make(counts, size[-ndim:], position=place, photons=photons, background=level)
        windows[spot] = tuple(origin[-ndim:].tolist()), bead
    return windows


def _voxel_size(stacks: Sequence[Counts], voxel_size: ArrayLike) -> Array:
    """Check the stacks, and return the voxel size on three axes."""
    if not isinstance(stacks, Sequence) or not all(isinstance(s, Counts) for s in stacks):
        raise InputError("stacks must be a list of what to_counts returns")
    if not stacks:
        raise InputError("stacks is empty: give at least one")
    axes = sorted({stack.grey.ndim for stack in stacks})
    if len(axes) > 1:
        raise InputError(
            f"stacks mixes images of {axes[0]} and {axes[-1]} axes: calibrate them separately"
        )
    size = per_axis("voxel_size", positive("voxel_size", voxel_size), axes[0])
    return np.pad(size, (3 - axes[0], 0), mode="edge")


def _search(stacks: Sequence[Counts]) -> tuple[list[list[Spot]], Array, list[str]]:
    """Return each stack's spots in the order y, x, their typical FWHM in voxels, and notes."""
    fields = [find_spots(stack) for stack in stacks]
    if not any(fields):
        raise InputError(
            "no bead was found: no spot wider than a pixel stands out from the noise. Check the "
            "file and the channel, or record with more light"
        )
    notes = []
    for index, field in enumerate(fields):
        name = f"stack {index + 1} of {len(fields)}" if len(fields) > 1 else "the stack"
        if not field:
            notes.append(f"No bead was found in {name}.")
        elif len(field) == MOST_SPOTS:
            notes.append(f"Only the {MOST_SPOTS:,} brightest spots of {name} were examined.")
    spots = [spot for field in fields for spot in field]
    fwhm = typical_fwhm([spot for spot in spots if not spot.saturated] or spots)
    fields = align_twins(join_lobes(fields, fwhm), fwhm)
    if any(spot.lobe.any() for field in fields for spot in field):
        notes.append(
            "The spots come in pairs, and each pair is taken as one bead with a double-lobed PSF. "
            "Position and FWHM are those of one lobe. If a pair is two beads, record a sparser "
            "sample."
        )
    return [sorted(field, key=lambda spot: tuple(spot.center[1:])) for field in fields], fwhm, notes


def _check_defocus(spots: list[Spot]) -> None:
    brightest = sorted(spots, key=lambda spot: -spot.height)[:9]
    heights = np.array([spot.height for spot in brightest])
    if heights @ [defocuses(spot) for spot in brightest] < 0.25 * heights.sum():
        raise InputError(
            "the spot never defocuses on both sides of a focus, so the stack looks like a time "
            "series and not a z-stack: pick one frame with --time, or record a stack through focus"
        )


def _find_faults(fields: list[list[Spot]], fwhm: Array) -> tuple[list[list[str]], Footprint]:
    """Return all the reasons against each spot, and the footprint of the sound ones."""
    spots = [spot for field in fields for spot in field]
    heights = np.array([spot.height for spot in spots])
    saturated = np.array([spot.saturated for spot in spots])
    cut = np.array([_cut_axes(spot, fwhm) for spot in spots])
    sound = ~saturated & ~cut.any(axis=1)
    # Specks must not become the standard when the only real beads are saturated or cut.
    standard = max(typical(heights, spots) * 0.3, typical(np.where(sound, heights, np.nan), spots))
    dim = heights < _DIM_SHARE * standard
    sound &= ~dim
    footprint = Footprint.of([spot for spot, good in zip(spots, sound) if good] or spots, fwhm)
    crowded = np.concatenate([footprint.crowded(field) for field in fields if field])
    aggregate, unlike = outliers(spots, sound & ~crowded, fwhm)
    # A clipped or cut spot differs from the others for that reason alone.
    comparable = ~saturated & ~cut.any(axis=1) & ~crowded
    flags = saturated, dim, cut[:, 1:].any(axis=1), cut[:, 0], crowded
    table = np.array([*flags, aggregate & comparable, unlike & comparable]).T
    return [[name for name, flag in zip(REASONS, row) if flag] for row in table], footprint


def _cut_axes(spot: Spot, fwhm: Array) -> Array:
    """Tell along which axes the stack's border cuts a spot's core or near surroundings."""
    centers = np.array([spot.center, spot.center + spot.lobe])
    room = np.minimum(centers, spot.shape - 1 - centers).min(axis=0) + 0.5
    # A bead in the middle of a tight crop is as far from the borders as it can be.
    needed = np.clip(0.38 * spot.shape, 0.7 * CORE * fwhm, CORE * fwhm)
    return ((room < needed) | np.isnan(spot.fwhm)) & (spot.shape > 1)


def _is_tight(spot: Spot, fwhm: Array) -> bool:
    return bool(((spot.shape > 1) & (spot.shape < 2 * CORE * fwhm + 1)).any())


def _window_over_core(beads: list[Bead]) -> float:
    """Return the typical ratio of a window's light to that of its core."""
    ratios = [
        (bead.poisson.counts.sum(dtype=float) - bead.background * np.count_nonzero(bead.valid))
        / bead.photons
        for bead in beads
    ]
    return max(float(np.median(ratios)), 1.0)


def _all_rejected(faults: list[list[str]], keep: Collection[str]) -> str:
    against = [[name for name in found if name not in keep] for found in faults]
    tally = Counter(names[0] for names in against)
    listing = "; ".join(
        f"{tally[name]} {name} ({words}; --keep {name} relaxes this)"
        for name, words in REASONS.items()
        if name in tally
    )
    subject = "the only bead was" if len(faults) == 1 else f"all {len(faults)} beads were"
    fewest = min(against, key=len)
    flags = " ".join(f"--keep {name}" for name in fewest)
    return f"{subject} rejected: {listing}" + (
        f". Each has several faults, so it takes at least {flags}" if len(fewest) > 1 else ""
    )


def _warnings(faults: list[list[str]], candidates: int, fwhm: Array) -> list[str]:
    """Return notes on the used beads, given their faults and their FWHM in voxels."""
    notes = [
        f"Beads kept although marked {name} ({REASONS[name]}) may distort the PSF: {count}."
        for name, count in Counter(name for found in faults for name in found).items()
    ]
    if any("saturated" in found for found in faults):
        notes.append("The FWHM of a saturated bead rests on a Gaussian guess of its clipped top.")
    if candidates >= 5 and 3 * len(faults) < candidates:
        notes.append(f"Only {len(faults)} of {candidates} candidates could be used.")
    for axis, width in zip("zyx"[-len(fwhm) :], fwhm):
        if np.isnan(width):
            notes.append(f"The FWHM along {axis} cannot be measured: no profile falls to half.")
        elif width < 2:
            notes.append(
                f"The FWHM along {axis} spans only {width:.1f} voxels, so it is undersampled and "
                "may be overestimated. Record with smaller voxels."
            )
    return notes
