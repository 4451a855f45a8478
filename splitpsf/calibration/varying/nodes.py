"""Choose the nodes, and how firmly they are tied, by holding out each bead in turn."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from splitpsf._checks import Array
from splitpsf.optics.varying import node_shares
from splitpsf.problems.varying import Deviances

_COUNTS = 2, 3, 4, 5  # Along the field's longer side. Aberrations are of low order in the field.
_PENALTIES = np.geomspace(0.1, 1e5, 13)  # Weights change across the field by 3 to 0.003 units.
# The penalty on slopes, over that on curvature. The smaller lets a trend run on past the last bead.
_SLOPES = 1.0, 0.03
_SURELY = 2.0  # Standard errors, by which more nodes than one must predict the beads better.


class Layout(NamedTuple):
    """Nodes, their ``ties``, and for each held-out bead its weights and its gain over one PSF."""

    nodes: tuple[Array, ...]
    ties: Array
    predicted: Array
    gains: Array

    @property
    def evidence(self) -> float:
        """The mean gain in its standard errors."""
        error = self.gains.std(ddof=1) / np.sqrt(len(self.gains))
        return float(self.gains.mean() / error) if error > 0 else 0.0


def chosen_layout(beads: Deviances, places: Array, extent: Array) -> Layout:
    """Return the layout that predicts held-out beads best, or else a single node.

    Without the bound at zero the fit is linear, and splits along the Fisher matrix's eigenvectors.
    The prediction for a held-out bead then follows from the fit to all, by its leverage.
    """
    curvatures, basis = np.linalg.eigh(beads.fisher)
    pulls, precisions = beads.pulls @ basis, np.outer(beads.strengths, curvatures)

    def held_out(nodes: tuple[Array, ...], ties: Array, penalties: Array) -> list[Layout]:
        shares = node_shares(places, nodes)
        coverage = shares.T * beads.strengths @ shares
        covered, modes = scipy.linalg.eigh(coverage, coverage + ties.T @ ties)
        seen, layouts = shares @ modes, []
        for penalty in penalties:
            variances = 1 / (
                np.outer(covered, curvatures) + penalty * (1 - covered[:, None]).clip(0)
            )
            fitted, leverage = seen @ (variances * (seen.T @ pulls)), seen**2 @ variances
            predicted = (fitted - leverage * pulls) / np.maximum(1 - leverage * precisions, 1e-9)
            gains = np.sum(predicted * (pulls - precisions * predicted / 2), axis=1)
            layouts.append(Layout(nodes, penalty**0.5 * ties, predicted, gains))
        return layouts

    (single,) = held_out((np.zeros(1),) * 2, np.zeros((1, 1)), np.ones(1))
    best = single
    for count, slope in itertools.product(_COUNTS, _SLOPES):
        counts = np.maximum(np.round((count - 1) * extent / extent.max()).astype(int), 1) + 1
        nodes = tuple(np.linspace(0, length, n) for length, n in zip(extent, counts))
        trials = held_out(nodes, _ties(counts, extent / extent.max(), slope), _PENALTIES)
        best = max([best, *trials], key=lambda each: each.gains.sum())
    best = best._replace(gains=best.gains - single.gains)
    best = best if best.evidence > _SURELY else single._replace(gains=0 * single.gains)
    return best._replace(predicted=best.predicted @ basis.T)


def _ties(counts: Array, sides: Array, slope: float) -> Array:
    """Return the differences whose squares sum to the mean squared slope and curvature."""
    steps, rows = sides / (counts - 1), []
    for orders, weight in ((1, 0), slope), ((0, 1), slope), ((2, 0), 1), ((0, 2), 1), ((1, 1), 2):
        along = (
            np.diff(np.eye(n), k, axis=0) / step**k for n, k, step in zip(counts, orders, steps)
        )
        rows.append(np.sqrt(weight / counts.prod()) * np.kron(*along))
    return np.vstack(rows)
