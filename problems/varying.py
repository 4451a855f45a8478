"""The weights of shared kernels at the nodes of a field, one row a node.

minimise over W ≥ 0:   Σ_b deviance_b(φ_b W) + ½ ‖ties W‖²

Bead b sees the nodes through its bilinear shares φ_b. Its deviance enters to second order, as in
Fisher scoring, and each row of ``ties`` is a difference of neighbouring nodes.
"""

from typing import NamedTuple

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine import Result, Term, solve
from splitpsf.functionals.kronecker import KroneckerQuadratic

_TOLERANCE = 1e-3  # The next round of scoring takes up what is left.


class Deviances(NamedTuple):
    """Bead b's deviance at the weights w is ``½ strengths[b] wᵀ fisher w − pulls[b] w``."""

    fisher: Array
    strengths: Array
    pulls: Array


def node_weights(beads: Deviances, shares: Array, ties: Array, start: Array) -> Result:
    """Solve for the weights, given each bead's ``shares`` in the nodes."""
    coverage, pull = shares.T * beads.strengths @ shares, shares.T @ beads.pulls
    terms = [
        Term(KroneckerQuadratic(coverage, beads.fisher, pull)),
        Term(KroneckerQuadratic(ties.T @ ties, np.eye(len(beads.fisher)), 0 * pull)),
        Term(pyproximal.Box(lower=0)),
    ]
    return solve(terms, start=start, tol=_TOLERANCE)
