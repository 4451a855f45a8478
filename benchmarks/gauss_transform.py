"""Speed of the automatic Gauss transform against the direct sum, for uniform points in a box.

The direct sum is timed on a subset of the targets and scaled up, since its cost is the same
for every target. It is fastest for a wide kernel, where one matrix product gives the exponents
and none underflows, so each row also gives the speed-up over that best case. Times are CPU
times on one thread, the least of a few repeats, and include the choice of the method.
"""

import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import publish_records
from splitpsf.operators.gauss.transform import choose_method, gauss_transform

POINTS = 100_000
DIRECT_TARGETS = 500
TOLERANCE = 1e-6
SIGMAS = {
    3: (0.002, 0.01, 0.02, 0.06, 0.2, 2.0),
    2: (0.002, 0.05, 2.0),
    1: (0.05,),
}


def cpu_time(function, repeats=2):
    """Return the least CPU time of a few calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def compare(sources, weights, targets, sigma):
    """Return the table row for one kernel width."""
    transform = partial(gauss_transform, sources, weights, tol=TOLERANCE)
    direct = partial(transform, targets[:DIRECT_TARGETS], method="direct")
    seconds, fast = cpu_time(partial(transform, targets, sigma=sigma))
    same, exact = cpu_time(partial(direct, sigma=sigma))
    best, _ = cpu_time(partial(direct, sigma=2.0))
    scale = len(targets) / DIRECT_TARGETS
    error = abs(fast[:DIRECT_TARGETS] - exact).max() / abs(weights).sum()
    return {
        "dimensions": sources.shape[1],
        "sigma / box side": sigma,
        "method": choose_method(sources, weights, targets, sigma=sigma, tol=TOLERANCE),
        "speed-up over direct": round(scale * same / seconds, 1),
        "over direct's best case": round(scale * best / seconds, 1),
        "error / tolerance": float(f"{error / TOLERANCE:.2g}"),
    }


def run():
    """Return one row for each dimension and kernel width."""
    generator = np.random.default_rng(0)
    rows = []
    with threadpool_limits(1):
        for ndim, sigmas in SIGMAS.items():
            sources, targets = generator.random((2, POINTS, ndim))
            weights = generator.random(POINTS)
            rows += [compare(sources, weights, targets, sigma) for sigma in sigmas]
    return rows


if __name__ == "__main__":
    publish_records("gauss-transform", run())
