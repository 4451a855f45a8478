"""
A new scheme, checked and raced
===============================

Add a scheme, Davis-Yin splitting, in its textbook form. Then check it, and race it.
"""

import numpy as np
import pyproximal

from splitpsf import Term
from splitpsf.engine import ASB, PrimalDual, StochasticPrimalDual, compare
from splitpsf.errors import InputError
from splitpsf.testing import check_scheme


class DavisYin:
    """For f + g + h: smooth terms f, and the proxes of two terms g and h on x itself."""

    fully_split = True

    def start(self, problem, state):
        smooth = [part for part in problem.parts if part.smooth]
        others = [part for part in problem.parts if not part.smooth]
        if not smooth or len(others) != 2 or any(part.operator is not None for part in others):
            raise InputError("Davis-Yin takes smooth terms, and two others that have no operator")
        gamma = 1.9 / sum(part.lipschitz * part.norm**2 for part in smooth)
        return state.at(state.x, memory=(smooth, *others, gamma, state.x))

    def step(self, problem, state):
        smooth, g, h, gamma, z = state.memory
        x = g.prox(z, gamma)
        gradient = sum(part.adjoint(part.gradient(part.forward(x))) for part in smooth)
        next_z = z + h.prox(2 * x - z - gamma * gradient, gamma) - x
        # The driver finds the duals of smooth terms, and of one more.
        duals = [(z - x) / gamma if part is g else None for part in problem.parts]
        return state.at(x, duals=duals, memory=(smooth, g, h, gamma, next_z))


check_scheme(DavisYin())

# A positive signal with few active groups of four.
random = np.random.default_rng(0)
matrix = random.normal(size=(300, 600))
data = matrix @ (random.random((4, 150)) * (random.random(150) < 0.1)).ravel()
terms = [
    Term(pyproximal.L2(b=data + random.normal(0, 0.5, 300)), matrix),
    Term(pyproximal.Box(lower=0)),
    Term(pyproximal.L21(ndim=4, sigma=15.0)),
]
rivals = {"ASB": ASB(), "primal-dual": PrimalDual(), "stochastic": StochasticPrimalDual()}
race = compare(terms, {"Davis-Yin": DavisYin(), **rivals})
print(race)
race.plot().savefig("davis_yin.png")
