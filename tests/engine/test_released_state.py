"""A ``State`` that a release pickled, after 25 iterations on `terms`, still restarts."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyproximal
import pytest

from splitpsf import Poisson, Term, solve
from splitpsf.operators import Differences, GaussianBlur

SHAPE = 10, 12
ROWS, COLUMNS = np.indices(SHAPE)
COUNTS = 3.0 + 40 * (ROWS > 4) + (7 * ROWS + 11 * COLUMNS**2) % 9
BLUR, GRADIENT = GaussianBlur(SHAPE, 1.2), Differences(SHAPE)
STATES = sorted((Path(__file__).parent / "fixtures").glob("state-*.pickle"))


def terms():
    return [
        Term(Poisson(COUNTS, background=2), BLUR),
        Term(pyproximal.L2(b=np.full(COUNTS.size, 20.0), sigma=0.002)),
        Term(pyproximal.L21(ndim=2, sigma=0.1), GRADIENT),
        Term(pyproximal.Box(lower=0, upper=42)),
    ]


@pytest.mark.parametrize("path", STATES, ids=lambda path: path.stem)
def test_a_released_state_restarts(path):
    x = cp.Variable(COUNTS.size)
    lengths = cp.norm(cp.reshape(GRADIENT.todense() @ x, (2, -1), order="C"), axis=0)
    objective = cp.sum(cp.kl_div(COUNTS.ravel(), BLUR.todense() @ x + 2))
    objective += 0.001 * cp.sum_squares(x - 20) + 0.1 * cp.sum(lengths)
    optimum = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 42]).solve()

    state = pickle.loads(path.read_bytes())
    assert [len(split) for split in state.splits] == [120, 120, 240]
    result = solve(terms(), start=state, tol=1e-6)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    # It goes on from where it was, and does not start afresh.
    warm, cold = (solve(terms(), start=each, callback=lambda _: True) for each in (state, None))
    assert abs(warm.objective - optimum) < 0.02 * abs(cold.objective - optimum)
