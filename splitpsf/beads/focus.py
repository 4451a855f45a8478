"""Whether a stack goes through a bead's focus."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from splitpsf.beads.copies import Outline
from splitpsf.beads.spots import Spot
from splitpsf.beads.volume import box_between, read_box
from splitpsf.errors import InputError

_FADED = 0.65  # Of its top: a plane one half-width from focus is darker, and noise alone is not.
_FOCUSING = 0.25  # The share of the light that must fade, since some beads may lie at an end.


def is_out_of_range(spot: Spot, outline: Outline, cut: bool) -> bool:
    """Tell whether a spot is ``cut`` in z, or is sharpest at just one end of the stack.

    The lobes of an engineered PSF may well run from end to end, but then stay about as sharp.
    """
    if spot.shape[0] == 1 or (cut and not outline.extended):
        return cut
    ends = spot.center + outline.low - outline.fwhm, spot.center + outline.high + outline.fwhm
    box = (slice(None), *box_between(*ends, spot.shape)[1:])
    excess = read_box(spot.counts, box) - np.float32(spot.background)
    # The product of neighbours is a sum of squares that noise does not raise.
    sharpness = np.sum(excess[..., 1:] * excess[..., :-1], axis=(1, 2))
    duller, sharper = np.sort(sharpness[[0, -1]])
    return bool(sharper > _FADED * sharpness.max() and duller < _FADED**2 * sharper)


def check_defocus(spots: Sequence[Spot]) -> None:
    """Refuse a first axis along which the brightest spots do not go through a focus."""
    brightest = sorted(spots, key=lambda spot: -spot.height)[:9]
    heights = np.array([spot.height for spot in brightest])
    if heights @ [_defocuses(spot) for spot in brightest] < _FOCUSING * heights.sum():
        raise InputError(
            "the spot never defocuses on both sides of a focus, so the stack looks like a time "
            "series and not a z-stack: pick one frame with --time, or record a stack through focus"
        )


def _defocuses(spot: Spot) -> bool:
    """Tell whether a spot fades on both sides along z, and does not merely drift away."""
    if np.isnan(spot.fwhm[0]):
        return False
    box = spot.box(spot.extent * [3, 4, 4])
    sigmas = spot.extent * [0, 0.3, 0.3]
    excess = ndimage.gaussian_filter(read_box(spot.counts, box), sigmas) - spot.background
    tops, focus = excess.max(axis=(1, 2)), round(spot.center[0]) - box[0].start
    return bool(max(tops[: focus + 1].min(), tops[focus:].min()) < _FADED * tops[focus])
