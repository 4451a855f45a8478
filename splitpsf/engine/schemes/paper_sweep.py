"""The paper's Algorithm 1, as printed."""

from dataclasses import dataclass, replace

import numpy as np

from splitpsf._checks import positive_number
from splitpsf.engine import Problem, State
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.operators import GaussianDictionary
from splitpsf.operators.bases import CosineBasis


@dataclass(frozen=True)
class PaperSweep:
    """Three splits for each kernel size, a sweep over the sizes, and one step γ for all.

    It takes the terms of ``sparse_weights``: Poisson of a ``GaussianDictionary``, L1, positivity.
    It always starts from the counts. One γ suits no two terms at once, so ASB is far faster.
    """

    gamma: float
    fully_split = True

    def start(self, problem: Problem, state: State) -> State:
        """Return the first state, with what the steps need in its memory."""
        data, *others = problem.parts
        if not (
            isinstance(data.functional, Poisson)
            and isinstance(data.operator, GaussianDictionary)
            and [part.operator for part in others] == [None, None]
        ):
            raise InputError(
                "PaperSweep needs the terms Poisson of a GaussianDictionary, L1 and Box"
            )
        counts = np.tile(data.functional.counts.ravel(), (problem.shape[0], 1)).astype(
            problem.dtype
        )
        return replace(
            state,
            splits=(counts.sum(axis=0), counts.ravel(), counts.ravel()),
            bregman=tuple(np.zeros_like(each) for each in state.bregman),
            steps=(positive_number("gamma", self.gamma),) * 3,
            x_step="dct",
            memory=(counts, np.zeros_like(counts)),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Return the state after one sweep."""
        data, sparsity, positivity = problem.parts
        assert data.operator is not None
        basis = CosineBasis(data.shape)
        w1, b1 = (each.copy() for each in state.memory)
        (_, w2, w3), (_, b2, b3) = state.splits, state.bregman
        phi = (w2 - b2 + w3 - b3).reshape(w1.shape)
        for k, blur in enumerate(data.operator.blurs):
            right = (blur.rmatvec(w1[k] - b1[k]) + phi[k]).reshape(data.shape)
            phi[k] = basis.inverse(basis.forward(right) / (2 + blur.spectrum**2)).ravel()
            others = np.delete(w1, k, axis=0).sum(axis=0)
            point = b1[k] + blur.matvec(phi[k])
            w1[k] = data.prox(point + others, self.gamma) - others
            b1[k] = point - w1[k]
        # No other size reads a size's w2 and w3, so they can all be updated after the sweep.
        x = phi.ravel()
        w2, w3 = sparsity.prox(b2 + x, self.gamma), positivity.prox(b3 + x, self.gamma)
        splits, bregman = (w1.sum(axis=0), w2, w3), (b1[-1], b2 + x - w2, b3 + x - w3)
        return replace(state, x=x, splits=splits, bregman=bregman, memory=(w1, b1))
