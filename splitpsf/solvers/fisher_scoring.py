"""Damped Fisher scoring (Levenberg-Marquardt), for one fit or a batch of independent ones.

    step ← argmin  −downhillᵀ s + ½ sᵀ (F + damping × D) s

The damping falls while the misfit falls as this model promises, and rises when it does not. How a
step is found depends on the structure of F, so each kind of fit brings its own ``attempt``.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array

# Tries one step in the fits of these indices at these dampings, and keeps it where the misfit
# falls. It returns that fall, which is NaN for a fit that has settled, and the promised one.
Attempt = Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]

# The shares of its promise that a step may keep, and the damping's factor below, between and above.
_KEPT, _FACTORS = (0.0, 0.25, 0.6), np.array([6.0, 2.5, 1.0, 0.3])
_MOST_FAILURES = 8  # In a row. The damping has then risen a millionfold.
UNDAMPED = 1e-6  # Less changes no step, and would take longer to rise from.


def fisher_scoring(
    attempt: Attempt,
    count: int = 1,
    *,
    steps: int,
    retry: float = 0.0,
    gain: float = 0.0,
    damping: float = UNDAMPED,
) -> Array:
    """Improve ``count`` fits by up to ``steps`` steps each, and return which of them settled.

    A fit has also settled when two steps in a row lower the misfit by less than ``gain``. The
    damping starts at ``damping``, and a step that fails adds ``retry`` to it.
    """
    dampings, settled = np.full(count, damping), np.zeros(count, bool)
    (taken, failed, small), active = np.zeros((3, count), int), np.arange(count)
    while active.size:
        fall, promised = np.atleast_1d(*attempt(active, dampings[active]))
        better = fall > 0
        grade = better * sum(fall > share * promised for share in _KEPT)
        dampings[active] = np.maximum(
            dampings[active] * _FACTORS[grade] + retry * ~better, UNDAMPED
        )
        taken[active] += better
        failed[active] = np.where(better, 0, failed[active] + 1)
        small[active] = np.where(fall >= gain, 0, small[active] + better)
        settled[active] = np.isnan(fall) | (small[active] == 2)
        active = np.flatnonzero(~settled & (taken < steps) & (failed < _MOST_FAILURES))
    return settled
