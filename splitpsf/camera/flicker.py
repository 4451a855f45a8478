"""Find the pixels of a movie that are far noisier than their light explains."""

import numpy as np
from scipy import special

from splitpsf._checks import Array

_OUTLYING, _BY_CHANCE = 3.0, 0.01  # Standard deviations, and a generous share of frames beyond.
_FALSE_ALARM = 1e-6  # For each pixel.
_SHARPEST = 0.1  # A spot that gives its neighbours a smaller share looks like one pixel itself.
_CHUNK = 1 << 20


def flickering(counts: Array, falloff: float) -> Array:
    """Mark the pixels that stray from their median too often, while their neighbours stay.

    ``counts`` are planes of Poisson counts. An emitter that blinks moves the adjacent pixels too,
    by at least the share ``falloff`` of its brightest.
    """
    found, planes = np.zeros(counts.shape[1:], bool), len(counts)
    if falloff < _SHARPEST:
        return found
    rows, margin = max(1, _CHUNK // counts[:, 0].size), ((0, 0), (1, 1), (1, 1))
    for first in range(0, counts.shape[1], rows):
        above = min(first, 1)
        part = np.maximum(counts[:, first - above : first + rows + 1], 0)
        usual = np.median(part, axis=0)
        change = part - usual
        # The square root makes Poisson noise uniform and tames its tail.
        outlying = 2 * np.abs(np.sqrt(part + 0.375) - np.sqrt(usual + 0.375)) > _OUTLYING
        times = outlying.sum(axis=0)
        wide = np.pad(change, margin, "reflect")
        near = wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1] + wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2]
        shares = np.divide(near / 4, change, out=np.zeros_like(near), where=outlying).clip(-1, 1)
        often = special.bdtrc(times - 1, planes, _BY_CHANCE) < _FALSE_ALARM
        alone = shares.sum(axis=0) < falloff / 2 * times
        found[first : first + rows] = (often & alone)[above : above + rows]
    return found
