"""Time a solver until it reaches an error, with the clock stopped while the error is measured."""

import math
import time
from contextlib import suppress

import numpy as np
import pylops
import scipy.ndimage

from splitpsf import solve

TARGET = 1e-4


class _Finished(Exception):
    pass


class Race:
    """One run, until ``error(x)`` is at most ``target`` or ``limit`` seconds have passed."""

    def __init__(self, error, solver, *, limit=120, target=TARGET):
        self.error, self.limit, self.target = error, limit, target
        self.iterations, self.due, self.times, self.errors = 0, 1, [], []
        self.start = time.perf_counter()
        with suppress(_Finished):
            solver(self._report)

    def _report(self, solution):
        """Take an iterate, or a function that returns it."""
        self.iterations += 1
        if self.iterations < self.due:
            return
        self.due += 1 + self.iterations // 30
        now = time.perf_counter()
        self.times.append(now - self.start)
        self.errors.append(self.error(solution() if callable(solution) else solution))
        if self.errors[-1] <= self.target or self.times[-1] > self.limit:
            raise _Finished
        self.start += time.perf_counter() - now

    @property
    def seconds(self):
        """The time to reach ``TARGET``, or infinity."""
        return next((t for t, error in zip(self.times, self.errors) if error <= TARGET), math.inf)

    def __str__(self):
        if self.seconds < math.inf:
            return f"{self.seconds:.2f} s"
        return f"at {min(self.errors):.1e} after {self.times[-1]:.1f} s"

    @property
    def rank(self):
        return self.seconds, min(self.errors)


def best_of(error, solvers, limit):
    """Return the key of the solver that reaches the target first, and its race."""
    races = {}
    for key, solver in solvers.items():
        races[key] = Race(error, solver, limit=limit)
        limit = min(limit, races[key].seconds)
    return min(races.items(), key=lambda item: item[1].rank)


def engine(terms, **options):
    """Return our engine as a solver that never stops by itself."""
    return lambda report: solve(
        terms, certificate=lambda _: 1.0, callback=lambda at: report(lambda: at.x), **options
    )


def separable_blur(shape, sigma):
    """Return the blur that the peers get: SciPy's, one axis at a time, cut at four widths."""

    def blur(x):
        return scipy.ndimage.gaussian_filter(x.reshape(shape), sigma, mode="reflect").ravel()

    return pylops.FunctionOperator(blur, blur, int(np.prod(shape)))
