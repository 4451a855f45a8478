"""CMA-ES (Hansen and Ostermeier 2001), the paper's optimiser: quiet and seeded."""

import warnings
from collections.abc import Callable

import numpy as np

from splitpsf._checks import Array


def cma_minimum(
    function: Callable[[Array], float], size: int, *, spread: float, seed: int
) -> Array:
    """Minimise a deviance of ``size`` well-scaled variables, from 0 with a step of ``spread``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    rng = np.random.default_rng(seed)
    options = {
        "verbose": -9,
        "tolfun": 1e-3,
        "tolfunhist": 1e-4,
        # NaN stops cma from seeding NumPy's global generator.
        "seed": np.nan,
        "randn": lambda *shape: rng.standard_normal(shape),
    }
    # cma needs two variables, so a lone one gets an idle partner.
    search = cma.CMAEvolutionStrategy(np.zeros(max(size, 2)), spread, options)
    while not search.stop():
        trials = search.ask()
        search.tell(trials, [function(trial[:size]) for trial in trials])
    return np.asarray(search.result.xbest[:size])
