"""From stacks to the beads that are fit to calibrate with, and the reasons against the others."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from splitpsf._checks import Array, non_negative, one_of, per_axis, positive, positive_number
from splitpsf.beads.copies import Outline, Sources
from splitpsf.beads.field import Field, Scene, Source
from splitpsf.beads.focus import check_defocus, is_out_of_range
from splitpsf.beads.likeness import outliers
from splitpsf.beads.profiles import measure_fwhm
from splitpsf.beads.spots import MOST_SPOTS, Spot, typical
from splitpsf.beads.survey import survey
from splitpsf.beads.volume import box_about, corner
from splitpsf.beads.windows import CORE, window_reach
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
_DIM_SHARE = 0.1  # A dimmer bead adds a hundredth of the information, and may be a speck.
_CROWDED = 3.0  # In FWHM: any closer, and two cores tell on each other's position and light.
_CENTRAL = 0.38  # Of a tight crop's length: a bead with this much room is as central as it can be.
_LEAST_ROOM = 0.7  # Of the core and its surroundings: even a tight crop must hold the half maximum.
_NYQUIST = 2  # Voxels a FWHM.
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
    """All candidates, a bead for each used one, their median FWHM in µm, and warnings.

    ``field`` has a source for each candidate, in the same order.
    """

    candidates: tuple[Candidate, ...]
    beads: tuple[Bead, ...]
    fwhm: Array
    notes: tuple[str, ...]
    field: Field


def select_beads(
    stacks: Sequence[Counts],
    voxel_size: ArrayLike,
    *,
    window: float | None = None,
    keep: Collection[str] = (),
    diameter: float = 0.0,
    z_assumed: bool = False,
    background: float | None = None,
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
        of it, and other beads as much as the PSF's extent suggests.
    keep
        Keys of `REASONS` that do not reject.
    diameter
        The beads' diameter in µm.
    z_assumed
        Whether the first axis may be time. If so, the beads must defocus along it.
    background
        In photons, if it is known.

    Raises
    ------
    InputError
        If there is no bead, if all are rejected, or if an assumed z axis shows no defocus.
    """
    size = _voxel_size(stacks, voxel_size)
    keep = [one_of("keep", name, REASONS) for name in ([keep] if isinstance(keep, str) else keep)]
    spread = np.full(stacks[0].grey.ndim, non_negative("diameter", diameter) ** 2 / 20)
    found = survey(stacks, size)
    if z_assumed and len(spread) == 3:
        check_defocus([spot for each in found.copies for spot in each])
    fields = [
        sorted((_source(spot, spot in copies) for spot in copies + foreign), key=_place)
        for copies, foreign in zip(found.copies, found.foreign)
    ]
    sources, faults = [source for each in fields for source in each], _find_faults(fields, found)
    reasons = [next((name for name in each if name not in keep), None) for each in faults]
    if not (used := [source for source, reason in zip(sources, reasons) if reason is None]):
        raise InputError(_all_rejected(faults, keep))

    scenes = [Scene(each, size, found.outline) for each in fields if each]
    reach = window_reach(
        scenes, used, None if window is None else positive_number("window", window)
    )
    for source in used:
        source.window = box_about(source.center + found.outline.middle, reach, source.spot.shape)
    field = Field(scenes, reach, spread)
    field.levels = [scene.counts.noise.level(background) for scene in scenes]
    beads = dict(zip(used, field.beads()))
    homes = [index for index, each in enumerate(fields) for _ in each]
    candidates = [
        _candidate(s, beads.get(s), home, why, size)
        for s, home, why in zip(sources, homes, reasons)
    ]
    measured = np.ma.masked_invalid([each.fwhm for each in candidates if each.reason is None])
    fwhm = np.ma.median(measured, axis=0).filled(np.nan)
    kept = [each for each, reason in zip(faults, reasons) if reason is None]
    notes = [
        *_search_notes(fields, found),
        *_warnings(kept, len(sources), fwhm / size[-len(fwhm) :]),
    ]
    notes += [_TIGHT] * all(_is_tight(source.spot, found.outline.fwhm) for source in used)
    return Selection(tuple(candidates), tuple(beads.values()), fwhm, tuple(notes), field)


def _source(spot: Spot, copy: bool) -> Source:
    """Start with the photons of a Gaussian of the spot's height and widths."""
    volume = np.prod(np.sqrt(np.pi / np.log(16)) * spot.extent[spot.shape > 1])
    return Source(spot, copy, spot.center, float(spot.height * volume))


def _place(source: Source) -> tuple[float, ...]:
    return tuple(source.center[1:])


def _candidate(
    source: Source, bead: Bead | None, home: int, reason: str | None, size: Array
) -> Candidate:
    axes = slice(-source.spot.counts.grey.ndim, None)
    origin, level, fwhm = None, source.spot.background, (source.spot.fwhm * size)[axes]
    if bead is not None and source.window is not None:
        origin, level = tuple(corner(source.window)[axes].tolist()), bead.background
        fwhm = measure_fwhm(bead)
    return Candidate(
        home, (source.center * size)[axes], origin, source.photons, level, fwhm, reason
    )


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


def _search_notes(fields: list[list[Source]], found: Sources) -> list[str]:
    notes = []
    for index, field in enumerate(fields):
        name = f"stack {index + 1} of {len(fields)}" if len(fields) > 1 else "the stack"
        if not field:
            notes.append(f"No bead was found in {name}.")
        elif len(field) >= MOST_SPOTS:
            notes.append(f"Only the {MOST_SPOTS:,} brightest spots of {name} were examined.")
    if found.paired:
        notes.append(
            "The spots come in pairs, and each pair is taken as one bead with a double-lobed PSF. "
            "Position and FWHM are those of one lobe. If a pair is two beads, record a sparser "
            "sample."
        )
    return notes


def _find_faults(fields: list[list[Source]], found: Sources) -> list[list[str]]:
    """Return all the reasons against each source."""
    spots, outline = [source.spot for each in fields for source in each], found.outline
    copy = np.array([source.copy for each in fields for source in each])
    faults = {
        "saturated": np.array([spot.saturated for spot in spots]),
        "edge": np.array([_is_cut(spot, outline)[1:].any() for spot in spots]),
        "z-range": np.array([is_out_of_range(s, outline, _is_cut(s, outline)[0]) for s in spots]),
        "crowded": np.concatenate([_crowded(each, outline.fwhm) for each in fields if each]),
    }
    whole = ~(faults["saturated"] | faults["edge"] | faults["z-range"])
    faults["dim"] = _dim(np.array([spot.height for spot in spots]), copy & whole)
    # A clipped or cut spot differs from the others for that reason alone.
    comparable = whole & ~faults["crowded"]
    wide, odd = outliers(spots, copy & comparable & ~faults["dim"], outline.fwhm)
    faults |= {"aggregate": wide & comparable, "unlike": (odd | ~copy) & comparable}
    return [[name for name in REASONS if faults[name][index]] for index in range(len(spots))]


def _dim(heights: Array, sound: Array) -> Array:
    # Specks must not become the standard when the only real beads are saturated or cut.
    among_sound = typical(np.where(sound, heights, np.nan), heights)
    return heights < _DIM_SHARE * np.fmax(typical(heights, heights) / 3, among_sound)


def _crowded(sources: list[Source], fwhm: Array) -> Array:
    points, heights = [s.center / fwhm for s in sources], np.array([s.spot.height for s in sources])
    near = KDTree(points).query_ball_point(points, _CROWDED)
    return np.array([np.sum(heights[each] > _DIM_SHARE * h) > 1 for each, h in zip(near, heights)])


def _is_cut(spot: Spot, outline: Outline) -> Array:
    """Tell along which axes the stack's border cuts a spot's light or its near surroundings."""
    middle, half = spot.center + outline.middle, (outline.high - outline.low) / 2
    room, wanted = np.minimum(middle, spot.shape - 1 - middle) + 0.5, CORE * outline.fwhm
    wanted[1:] = np.maximum(wanted, half)[1:]
    needed = np.clip(
        _CENTRAL * spot.shape, _LEAST_ROOM * np.minimum(wanted, CORE * outline.fwhm), wanted
    )
    return ((room < needed) | (np.isnan(spot.fwhm) & (not outline.extended))) & (spot.shape > 1)


def _is_tight(spot: Spot, fwhm: Array) -> bool:
    return bool(((spot.shape > 1) & (spot.shape < 2 * CORE * fwhm + 1)).any())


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
        elif width < _NYQUIST:
            notes.append(
                f"The FWHM along {axis} spans only {width:.1f} voxels, so it is undersampled and "
                "may be overestimated. Record with smaller voxels."
            )
    return notes
