"""Few wavelet coefficients (Donoho and Johnstone 1994)."""

import math
from collections.abc import Iterable

import numpy as np
import pyproximal
from numpy.typing import ArrayLike

from splitpsf._checks import whole_number
from splitpsf.engine import Term
from splitpsf.regularisers._common import checked


def wavelet_sparsity(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
    wavelet: str = "db2",
    levels: int = 4,
) -> list[Term]:
    """Return ``weight · ‖details of x‖₁`` in an orthogonal ``wavelet`` of PyWavelets.

    The coarsest coefficients are free. Each level halves the axes whose cells are finest, so
    ``spacing`` matters only by its ratios. Unless ``periodic``, the penalty is the mean over the
    mirror images of x, which doubles the work for each axis; ``"haar"`` needs none.
    """
    weight, gradient = checked(shape, weight, spacing, periodic)
    # PyWavelets takes a while to load, and the other regularisers do without it.
    from splitpsf.operators.wavelets import Wavelets

    levels = whole_number("levels", levels)
    transform = Wavelets(gradient.dims, gradient.spacing, wavelet, levels, periodic=periodic)
    # Whole numbers, since an array of floats would set the precision of the run.
    details = np.ones(transform.dimsd, np.uint8)
    details[transform.coarse] = 0
    share = weight / math.sqrt(transform.copies)
    penalty = share * pyproximal.L1(details.ravel()) if weight else pyproximal.L1(0.0)
    return [Term(penalty, {on: transform}, name="wavelet sparsity")]
