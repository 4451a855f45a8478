"""The sparse problem: our solvers and the peers side by side, and a whole calibration."""

import math
from functools import partial

import numpy as np
import pyproximal
import scipy.optimize
from matplotlib.figure import Figure
from pyproximal.optimization.primaldual import PrimalDual

from benchmarks.common import IMAGES, best_times, publish
from benchmarks.race import TARGET, Race, best_of, engine, separable_blur
from benchmarks.stacks import BACKGROUND, VOXEL, paper_bead, sharp_bead
from splitpsf import Poisson, Term
from splitpsf.operators import GaussianDictionary
from splitpsf.problems import PaperSweep, calibrate, sparse_weights

PRIMAL_DUAL_STEPS = (300, 1000, 100, 3000, 30)


class NonNegativeL1(pyproximal.ProxOperator):
    def __init__(self, penalty):
        super().__init__()
        self.penalty = penalty

    def __call__(self, x):
        return self.penalty * x.sum()

    def prox(self, x, tau):
        return np.maximum(x - tau * self.penalty, 0)


class Contest:
    """One sparse problem, with each peer as a method that takes a ``Race``'s report."""

    def __init__(self, counts, sigma, penalty):
        self.counts, self.sigma, self.penalty = counts, sigma, penalty
        self.poisson, self.zero = Poisson(counts, BACKGROUND), np.zeros(counts.size)
        self.exact = GaussianDictionary(counts.shape, [sigma])
        self.blur = separable_blur(counts.shape, sigma)
        self.terms = [
            Term(self.poisson, self.exact),
            Term(pyproximal.L1(penalty)),
            Term(pyproximal.Box(lower=0)),
        ]
        self.optimum = self.certified(tol=1e-9).objective
        self.span = self.poisson(self.zero) - self.optimum

    def certified(self, tol=1e-6):
        return sparse_weights(
            self.counts, background=BACKGROUND, sigmas=[self.sigma], penalty=self.penalty, tol=tol
        )

    def error(self, x):
        """Return (objective − optimum) / (objective at 0 − optimum)."""
        objective = self.poisson(self.exact.matvec(x.ravel())) + self.penalty * x.sum()
        return (objective - self.optimum) / self.span

    def l_bfgs_b(self, report):
        counts = self.counts.ravel().astype(float)

        def value_and_gradient(x):
            mean = self.blur.matvec(x) + BACKGROUND
            value = mean.sum() - counts @ np.log(mean) + self.penalty * x.sum()
            return value, 1 + self.penalty - self.blur.matvec(counts / mean)

        scipy.optimize.minimize(
            value_and_gradient,
            self.zero,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, np.inf),
            callback=report,
            options={"ftol": 0, "gtol": 0},
        )

    def richardson_lucy(self, report):
        counts = self.counts.ravel()
        x = np.maximum(counts - BACKGROUND, 1.0)
        while True:
            x *= self.blur.matvec(counts / (self.blur.matvec(x) + BACKGROUND)) / (1 + self.penalty)
            report(x)

    def primal_dual(self, tau):
        parts = NonNegativeL1(self.penalty), self.poisson, self.blur, self.zero
        return lambda report: PrimalDual(*parts, tau, 0.99 / tau, niter=100_000, callback=report)

    def as_printed(self, gamma):
        return engine(self.terms, scheme=PaperSweep(gamma))

    def swept(self, method, steps):
        """Return a method with the step that does best on the middle tenth of the voxels."""
        middle = tuple(slice(n // 2 - 20, n // 2 + 20) for n in self.counts.shape)
        small = Contest(self.counts[middle], self.sigma, self.penalty)
        step, _ = best_of(small.error, {s: method(small, s) for s in steps}, limit=2.5)
        return step, method(self, step)


def race_all(contest):
    """Run every solver. Those that cannot win are stopped at ``PrimalDual``'s time."""
    tau, primal_dual = contest.swept(Contest.primal_dual, PRIMAL_DUAL_STEPS)
    gamma, as_printed = contest.swept(Contest.as_printed, (30, 100, 300))
    race = partial(Race, contest.error)
    first = race(primal_dual)
    race(engine(contest.terms), limit=0)  # Compiles the engine's passes, or loads them.
    return {
        "ASB, untuned": race(engine(contest.terms), target=1e-6),
        f"PyProximal `PrimalDual`, τ = {tau}": first,
        "SciPy L-BFGS-B": race(contest.l_bfgs_b),
        "Richardson-Lucy": race(contest.richardson_lucy, limit=first.times[-1]),
        f"Algorithm 1 as printed, γ = {gamma}": race(as_printed, limit=first.times[-1]),
    }


def draw(contest, races, seconds):
    figure = Figure(figsize=(7, 4), layout="constrained")
    plot = figure.add_subplot(xlabel="seconds", ylabel="error", xscale="log", yscale="log")
    certified = contest.certified()
    label = "working set (certified bound)"
    plot.plot(seconds, certified.gap / contest.span, "k*", ms=13, label=label)
    for name, race in races.items():
        plot.plot(race.times, np.minimum.accumulate(race.errors), label=name.replace("`", ""))
    plot.axhline(TARGET, color="grey", linestyle=":")
    plot.set_ylim(top=2)
    plot.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(IMAGES / "peers.png", dpi=110)


def main():
    contest = Contest(sharp_bead().counts, (0.281, 0.087, 0.087) / VOXEL, 0.5)
    races, ours = race_all(contest), best_times({"ours": contest.certified}, 5)["ours"]
    rows = [["Working set, certified to `tol=1e-6`", f"{ours:.2f} s", 1]]
    for solver, race in races.items():
        rows.append([solver, race, f"{race.seconds / ours:.0f}" if race.seconds < math.inf else ""])
    publish("peers", ["Solver", "Time to an error of 1e-4", "Ratio"], rows)
    draw(contest, races, ours)
    time_calibration(races["SciPy L-BFGS-B"].seconds)


def time_calibration(l_bfgs_b):
    counts, rows = paper_bead().counts, []
    for kernels in (8, 27, None):
        job = {"it": lambda kernels=kernels: calibrate(counts, VOXEL, kernels=kernels)}
        seconds = best_times(job, 2 if kernels == 27 else 1)["it"]
        rows.append([kernels or "default", f"{seconds:.1f} s", f"{seconds / l_bfgs_b:.2f}"])
    publish("calibration-time", ["Kernels", "Whole calibration", "Over L-BFGS-B's one solve"], rows)


if __name__ == "__main__":
    main()
