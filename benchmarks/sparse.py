"""How the sparse solvers and rendering scale: with weights, penalties, voxels and kernels."""

import tracemalloc
import warnings
from functools import partial

import numpy as np

from benchmarks.common import best_times, publish
from benchmarks.stacks import BACKGROUND, VOXEL, sharp_bead
from splitpsf.errors import ConvergenceWarning
from splitpsf.optics import GaussianMixture, Grid
from splitpsf.problems import largest_penalty, penalty_path, sparse_weights

SIGMA = np.array([0.281, 0.087, 0.087])
PROBLEM = {"background": BACKGROUND, "sigmas": [SIGMA / VOXEL]}


def relative(name, jobs, repeats):
    """Publish each job's time, and its ratio to the first one's."""
    times = best_times(jobs, repeats)
    first = next(iter(times.values()))
    rows = [[job, f"{1000 * each:.1f}", f"{each / first:.2f}"] for job, each in times.items()]
    publish(name, ["Job", "ms", "Ratio"], rows)


def penalties(counts):
    def solve(penalty):
        job = partial(sparse_weights, counts, penalty=penalty, **PROBLEM)
        return f"Penalty {penalty}: {np.count_nonzero(job().x):,} weights", job

    path = np.geomspace(largest_penalty(counts, **PROBLEM), 0.5, 20)
    jobs = dict(map(solve, (0.5, 0.25)))
    jobs["A path of 20 penalties down to 0.5"] = lambda: [
        result.objective for result in penalty_path(counts, penalties=path, **PROBLEM)
    ]
    relative("penalties", jobs, 5)


def rendering(counts):
    grid, random = Grid(counts.shape, VOXEL), np.random.default_rng(0)
    weights = sparse_weights(counts, penalty=0.5, **PROBLEM).x[0]
    chosen = np.argsort(-weights, axis=None)[:546]
    centers = np.transpose(np.unravel_index(chosen, grid.shape)) * VOXEL - grid.center
    moved = centers + random.uniform(-0.5, 0.5, centers.shape) * VOXEL
    widths = SIGMA * random.uniform(1, 5, centers.shape)
    digital = GaussianMixture(weights.flat[chosen], centers, SIGMA)
    free = GaussianMixture(weights.flat[chosen], moved, widths)
    z, y, x = np.ix_(*grid.axes(grid.center))
    jobs = {
        "One Gaussian by its formula": lambda: np.exp(
            -0.5 * ((z / 0.867) ** 2 + (y / 0.266) ** 2 + (x / 0.266) ** 2)
        ),
        "546 kernels on the pixel grid": lambda: digital.render(grid),
        "546 kernels of free centres and widths": lambda: free.render(grid),
    }
    relative("rendering", jobs, 30)


def peak_memory(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def working_set(counts):
    return sparse_weights(counts, penalty=0.5, **PROBLEM)


def ten_iterations(counts):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return sparse_weights(counts, penalty=0.5, solver="asb", max_iterations=10, **PROBLEM)


def scaling(stack):
    wide = sharp_bead(shape=(101, 256, 256)).counts
    field = np.random.default_rng(0).poisson(np.tile(stack.mean, (1, 2, 5)))
    rows = []
    for name, solve, counts in [
        ("Working set, the same bead", working_set, wide),
        ("Working set, ten beads", working_set, field),
        ("Ten ASB iterations", ten_iterations, wide),
    ]:
        jobs = {"small": partial(solve, stack.counts), "large": partial(solve, counts)}
        one, ten = best_times(jobs, 2).values()
        small, large = (peak_memory(job) / 1e6 for job in jobs.values())
        figures = f"{one:.2f} s, {small:.0f} MB", f"{ten:.1f} s, {large:.0f} MB"
        rows.append([name, *figures, f"{ten / one:.1f}", f"{large / small:.1f}"])
    header = ["Job", "101×81×81", "Ten times the voxels", "Time ratio", "Memory ratio"]
    publish("scaling", header, rows)


if __name__ == "__main__":
    sharp = sharp_bead()
    penalties(sharp.counts)
    rendering(sharp.counts)
    scaling(sharp)
