"""Each shipped scheme, the choice that ``solve`` makes, and PyProximal's best, to within 1e-4."""

import math
import warnings

import numpy as np
from pyproximal.optimization import primal, primaldual

from benchmarks import scheme_problems as problems
from benchmarks.common import publish
from benchmarks.race import TARGET, Race, best_of
from splitpsf import engine, solve

SCHEMES = ["ASB", "LinearisedASB", "FISTA", "PrimalDual", "StochasticPrimalDual"]
CASES = [
    problems.deblurring,
    problems.mri,
    problems.inpainting,
    problems.tomography,
    problems.logistic,
    problems.lasso,
    lambda: problems.lasso(correlation=0),
]
# A run is stopped at this many times the time of the default.
PATIENCE, REPEATS = 4, 3
# The peer's steps, as multiples of 1/‖A‖ and of 1/‖A‖². The likeliest come first, since each run
# cuts short the later ones.
PRIMAL_STEPS = (0.3, 100, 10, 1, 30, 3, 0.1, 300, 0.03, 0.01)
GRADIENT_STEPS = (4, 1.3, 8, 16, 2, 1, 32, 64, 128, 256, 512, 1024)


def peers(case):
    """Return PyProximal's solvers by name and step. The operator's norm is not on their clock."""
    a, zero = case.operator, np.zeros(case.operator.shape[1])
    zero = zero.astype(case.direct.prox(zero, 1.0).dtype)
    norm = 1.01 * float(abs((a.H @ a).eigs(1, tol=1e-3)[0])) ** 0.5

    def run(solver, *arguments, **options):
        return lambda report: solver(*arguments, niter=100_000, callback=report, **options)

    found = {}
    for c in GRADIENT_STEPS if case.smooth else ():
        both = case.smooth, case.direct, zero
        found[f"`ProximalGradient` (FISTA), τ = {c}/‖A‖²"] = run(
            primal.ProximalGradient, *both, tau=c / norm**2, acceleration="fista"
        )
        found[f"`AndersonProximalGradient`, τ = {c}/‖A‖²"] = run(
            primal.AndersonProximalGradient, *both, tau=c / norm**2
        )
    for c in PRIMAL_STEPS if case.dual else ():
        found[f"`PrimalDual`, τ = {c}/‖A‖"] = run(
            primaldual.PrimalDual, case.direct, case.dual, a, zero, c / norm, 1 / (c * norm)
        )
    return found


def ours(case, best, scheme, limit):
    """Return the shortest time to the target, which is infinite past the limit, or None."""
    times, budget = [], {"max_seconds": limit}
    for _ in range(REPEATS):
        run = engine.compare(case.terms, {"": scheme}, accuracies=[TARGET], **budget).runs[""]
        if run.status.startswith("failed"):
            return None
        if not (near := run.objectives <= best * (1 + TARGET)).any():
            break
        times.append(run.seconds[near][0])
        budget["max_iterations"] = int(run.iterations[near][0])
    return min(times, default=math.inf)


def rows(case):
    best = solve(case.terms, tol=TARGET / 30).objective
    default = ours(case, best, None, limit=60)
    times = {n: ours(case, best, getattr(engine, n)(), PATIENCE * default) for n in SCHEMES}
    fastest = min(each for each in times.values() if each is not None)

    def error(x):
        rest = case.smooth(x) if case.smooth else case.dual(case.operator @ x)
        penalty = case.direct(x)
        return (rest + (0 if isinstance(penalty, bool | np.bool_) else penalty)) / best - 1

    solvers = peers(case)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        name, race = best_of(error, solvers, PATIENCE * default)
        again = (Race(error, solvers[name], limit=PATIENCE * default) for _ in range(REPEATS - 1))
        peer = min(race.seconds, *(each.seconds for each in again))

    def ratio(seconds, unit):
        if seconds is None:
            return "refuses"
        return (
            f"{seconds / unit:.1f}"
            if seconds < math.inf
            else f"over {PATIENCE * default / unit:.0f}"
        )

    shipped = [ratio(each, fastest) for each in (default, *times.values())]
    chosen = solve(case.terms, callback=lambda _: True).scheme
    return (
        [case.title, f"{fastest:.2f} s", f"{shipped[0]}: `{chosen}`", *shipped[1:]],
        [case.title, f"{default:.2f} s", name, ratio(peer, default)],
    )


if __name__ == "__main__":
    own, theirs = zip(*(rows(build()) for build in CASES))
    publish("schemes", ["Problem", "Fastest", "`solve(terms)`", *(f"`{n}`" for n in SCHEMES)], own)
    publish("schemes-peers", ["Problem", "`solve(terms)`", "PyProximal's best", "Ratio"], theirs)
