"""Match the beads of several channels, and measure the chromatic shift between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from splitpsf._checks import Array
from splitpsf.calibration.result import Calibration
from splitpsf.errors import InputError
from splitpsf.optics.shape import bright_light

_SAME = 1.5  # In FWHM: shifts that agree within this are one shift, and beads lie farther apart.
# Fewer pairs than this could agree by chance, so their shift must also be one that a lens can
# cause, in µm. More pairs may show any shift, such as that between two cameras.
_CONVINCING, _LARGEST = 3, 1.5
_VOTERS = 30  # The beads whose offsets to all others are tried as the shift.


class Pairs(NamedTuple):
    """Where the matched beads lie in the first channel, and how far from there in another."""

    places: Array
    shifts: Array

    @property
    def shift(self) -> Array:
        return (
            self.shifts.mean(axis=0) if len(self.shifts) else np.full(self.shifts.shape[1], np.nan)
        )


def chromatic_shifts(channels: Sequence[Calibration]) -> Array:
    """Return where a bead appears in each channel, minus where it appears in the first.

    A bead appears at the centre of its bright light. The shift is the mean over the beads that
    both channels use.

    Parameters
    ----------
    channels
        Calibrations of the same stacks, one for each channel.

    Returns
    -------
    ndarray
        One row a channel, in µm. It is NaN for a channel whose beads do not match the first's.
    """
    return np.array([pairs.shift for pairs in matched_beads(channels)])


def matched_beads(channels: Sequence[Calibration]) -> list[Pairs]:
    """Pair each channel's beads with those of the first."""
    if len({(each.psf.ndim, len(each.counts)) for each in channels}) != 1:
        raise InputError("channels must be calibrations of the same stacks, at least one")
    seen = [_appearances(each) for each in channels]
    tolerance = _SAME * max(np.nanmax(each.fwhm[-2:]) for each in channels)
    return [_pairs(seen[0], each, tolerance) for each in seen]


def _appearances(result: Calibration) -> Array:
    """Return each used bead's stack, and the centre of its light."""
    # The mode of a fitted model is far less certain than this, since its top is flat.
    points, weights = bright_light(result.psf, result.window)
    center = np.average(points, axis=0, weights=weights)
    return np.array([[each.stack, *(each.position + center)] for each in result.used])


def _pairs(first: Array, other: Array, tolerance: float) -> Pairs:
    """Find the lateral shift that pairs the most beads, and of those the shortest."""
    lateral = [0, *range(1, first.shape[1])[-2:]]
    # Stacks lie so far apart that no shift joins them.
    apart = [1e6, *[1] * (len(lateral) - 1)]
    mine, its = first[:, lateral] * apart, other[:, lateral] * apart
    trials = (its[:, None] - mine[:: 1 + len(mine) // _VOTERS]).reshape(-1, len(lateral))
    trials, tree = trials[trials[:, 0] == 0], KDTree(its)
    trials = trials[np.argsort(np.linalg.norm(trials, axis=1), kind="stable")]
    paired, partner = np.zeros(len(first), bool), np.zeros(len(first), int)
    for trial in trials:
        distances, nearest = tree.query(mine + trial, distance_upper_bound=tolerance)
        count = np.isfinite(distances).sum()
        near = np.linalg.norm(trial) < _LARGEST
        convincing = count >= max(_CONVINCING, min(len(first), len(other)) / 2)
        # On a regular pattern a whole step pairs about as many beads as the true shift does.
        if (near or convincing) and count > paired.sum() * (1 if near else 2):
            paired, partner = np.isfinite(distances), nearest
    if 3 * paired.sum() < min(len(first), len(other)):
        paired[:] = False
    return Pairs(first[paired, 1:], other[partner[paired], 1:] - first[paired, 1:])
