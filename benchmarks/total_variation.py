"""Poisson-TV deconvolution: the untuned engine against PyProximal's best ``PrimalDual``."""

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual

from benchmarks.common import publish
from benchmarks.race import Race, best_of, engine, separable_blur
from splitpsf import Poisson, Term, solve
from splitpsf.operators import GaussianBlur

SIGMA, BACKGROUND, WEIGHT = 2.0, 3.5, 0.02
# The likeliest first, since each run cuts short the later ones.
STEPS = (30, 10, 100, 300)
# The peer is stopped at this many times our time.
PATIENCE = 8


def balls(shape):
    """Return an image of overlapping balls of up to 100 photons a voxel."""
    random, image = np.random.default_rng(0), np.zeros(shape)
    for _ in range(20):
        center = random.uniform(0, shape)
        squares = sum((x - at) ** 2 for x, at in zip(np.indices(shape, sparse=True), center))
        image[squares < (shape[0] * random.uniform(0.03, 0.2)) ** 2] = random.uniform(10, 100)
    return image


def compare(shape):
    blur, size = GaussianBlur(shape, SIGMA), int(np.prod(shape))
    counts = np.random.default_rng(1).poisson(blur @ balls(shape) + BACKGROUND)
    poisson, positive = Poisson(counts, BACKGROUND), pyproximal.Box(lower=0)
    norm, gradient = pyproximal.L21(len(shape), WEIGHT), pylops.Gradient(shape, kind="forward")
    terms = [Term(poisson, blur), Term(norm, gradient), Term(positive)]

    def objective(x):
        return poisson(blur.matvec(x.ravel())) + norm(gradient.matvec(x.ravel()))

    optimum = solve(terms, tol=1e-12, callback=lambda at: at.iteration == 500).objective
    operator = pylops.VStack([separable_blur(shape, SIGMA), gradient])
    both = pyproximal.VStack([poisson, norm], nn=[size, len(shape) * size])

    def primal_dual(tau):
        steps = tau, 0.99 / (tau * (1 + 4 * len(shape)))
        return lambda report: PrimalDual(
            positive, both, operator, np.zeros(size), *steps, niter=10_000, callback=report
        )

    for name, unit in (("fall from 0", objective(np.zeros(size)) - optimum), ("optimum", optimum)):

        def error(x, unit=unit):
            return (objective(x) - optimum) / unit

        ours = min((Race(error, engine(terms)) for _ in range(3)), key=lambda race: race.rank)
        limit = PATIENCE * ours.seconds
        tau, theirs = best_of(error, {tau: primal_dual(tau) for tau in STEPS}, limit)
        if reached := theirs.seconds < np.inf:
            theirs = min(theirs, Race(error, primal_dual(tau)), key=lambda race: race.rank)
        yield [
            "×".join(map(str, shape)),
            name,
            f"{ours.seconds:.2f} s, {ours.iterations} iterations",
            f"{theirs}, {theirs.iterations} iterations, τ = {tau}",
            f"{theirs.seconds / ours.seconds:.1f}" if reached else f"over {PATIENCE}",
        ]


if __name__ == "__main__":
    header = ["Image", "Error relative to", "`solve(terms)`", "Best `PrimalDual`", "Ratio"]
    publish("total-variation", header, [*compare((256, 256)), *compare((64, 64, 64))])
