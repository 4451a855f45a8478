"""
A scheme with splits
====================

A scheme may keep splits, Bregman variables and steps, as ADMM does. Here Chambolle-Pock is written
in that form, and a callback records how much its step matters. ASB needs none.
"""

from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Poisson, Term, solve
from splitpsf.engine import ASB, LinearisedASB
from splitpsf.operators import Differences, GaussianBlur


@dataclass(frozen=True)
class ChambollePock:
    """The primal-dual method, with each dual step written as a prox by Moreau's identity."""

    tau: float

    def start(self, problem, state):
        steps = tuple(self.tau * len(problem.parts) * part.norm**2 for part in problem.parts)
        return replace(state, steps=steps, memory=state.x)

    def step(self, problem, state):
        splits, bregman, force = [], [], 0
        for part, b, gamma in zip(problem.parts, state.bregman, state.steps):
            point = part.forward(state.memory) + b
            splits.append(part.prox(point, gamma))
            bregman.append(point - splits[-1])
            force = force + part.adjoint(bregman[-1]) / gamma
        x = state.x - self.tau * force
        ahead = 2 * x - state.x
        return replace(state, x=x, splits=tuple(splits), bregman=tuple(bregman), memory=ahead)


y, x = np.indices((48, 48))
blur = GaussianBlur(x.shape, sigma=2.0)
counts = np.random.default_rng(0).poisson(blur @ (80.0 * (np.hypot(y - 20, x - 26) < 12)) + 3)
terms = [
    Term(Poisson(counts, background=3), blur),
    Term(pyproximal.L21(ndim=2, sigma=0.03), Differences(x.shape)),
    Term(pyproximal.Box(lower=0)),
]
optimum = solve(terms, tol=1e-6).objective


def errors_of(scheme):
    errors = []

    def record(iterate):
        errors.append(iterate.objective / optimum - 1)
        return iterate.iteration == 400

    solve(terms, scheme=scheme, callback=record, tol=1e-9)
    return errors


schemes = {"ASB": ASB(), "Linearised ASB": LinearisedASB()}
schemes |= {f"Chambolle-Pock, τ = {tau}": ChambollePock(tau) for tau in (2, 20, 200)}
curves = {name: errors_of(scheme) for name, scheme in schemes.items()}

figure, plot = plt.subplots(figsize=(7.5, 4), layout="constrained")
for name, errors in curves.items():
    plot.semilogy(errors, label=name)
plot.set(xlabel="iteration", ylabel="objective / optimum − 1")
figure.legend(loc="outside right center", frameon=False)
figure.savefig("new_scheme.png")
