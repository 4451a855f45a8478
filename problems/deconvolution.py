"""Undo a blur, given photon counts.

minimise over x ≥ 0:   deviance(counts, background + kernel ∗ x) + regulariser(x)
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine import Result, Term, solve
from splitpsf.functionals import Poisson
from splitpsf.operators import Convolution


def deconvolved(
    counts: Array, background: Array, kernel: Array, regulariser: Iterable[Term], **options: Any
) -> Result:
    """Return the sources of ``counts``, which are NaN where unknown. ``options`` go to ``solve``.

    The blur wraps around, which makes the x-step exact. A margin of unknown counts keeps the
    edges apart, and lets light come from outside the image.
    """
    blur = Convolution(counts.shape, kernel, periodic=True, dtype=counts.dtype)
    data = Term(Poisson(counts, background, mask=np.isnan(counts)), blur)
    return solve([data, *regulariser, Term(pyproximal.Box(lower=0))], **options)
