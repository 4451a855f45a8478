"""CMA-ES (Hansen and Ostermeier 2001), the paper's optimiser: quiet and seeded."""

import warnings
from collections.abc import Callable

import numpy as np

from splitpsf._checks import Array

_MOST_EVALUATIONS = 2000  # For each variable: several times what a well-scaled deviance takes.


def cma_minimum(
    function: Callable[[Array], float],
    size: int,
    *,
    spread: float,
    seed: int,
    tolerance: float = 1e-3,
) -> tuple[Array, bool]:
    """Minimise a deviance of ``size`` well-scaled variables, from 0 with a step of ``spread``.

    Also say whether it settled: whether a whole generation came within ``tolerance`` of each other.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    rng = np.random.default_rng(seed)
    options = {
        "verbose": -9,
        "verb_log": 0,
        "signals_filename": "",
        "maxfevals": _MOST_EVALUATIONS * max(size, 20),
        # NaN stops cma from seeding NumPy's global generator.
        "seed": np.nan,
        "randn": lambda *shape: rng.standard_normal(shape),
    }
    # cma needs two variables, so a lone one gets an idle partner.
    search = cma.CMAEvolutionStrategy(np.zeros(max(size, 2)), spread, options)
    settled = False
    while not (settled or search.stop()):
        trials = search.ask()
        search.tell(trials, costs := [function(trial[:size]) for trial in trials])
        settled = bool(np.ptp(costs) < tolerance)
    return np.asarray(search.result.xbest[:size]), settled
