"""Undo a blur, given photon counts.

minimise over x ≥ 0:   deviance(counts, background + blur x) + regulariser(x)
"""

from collections.abc import Iterable

import numpy as np
import pyproximal
from pylops import LinearOperator

from splitpsf._checks import Array
from splitpsf.engine import Term
from splitpsf.functionals import Poisson
from splitpsf.functionals.roughness import Roughness


def deconvolution_terms(
    counts: Array, background: Array | float, blur: LinearOperator, regulariser: Iterable[Term]
) -> list[Term]:
    """Return the terms for the sources of ``counts``, which are NaN where unknown.

    Any blur will do. One that wraps around makes the x-step exact, and a margin of unknown counts
    then keeps the edges apart, and lets light come from outside the image.
    """
    terms = [Term(Poisson(counts, background, mask=np.isnan(counts)), blur), *regulariser]
    if any(isinstance(term.functional, Roughness) for term in terms):
        return terms  # It is infinite for a negative x already.
    return [*terms, Term(pyproximal.Box(lower=0))]
