"""What an iteration of Poisson-TV deconvolution costs, against its own transforms.

The larger volume takes 5 GB. The argument ``quick`` leaves it out, and writes no table.
"""

import sys
import time
import tracemalloc

import numpy as np
import pyproximal
import scipy.fft
from threadpoolctl import threadpool_limits

from benchmarks.common import publish
from splitpsf import Poisson, Term, solve
from splitpsf.operators import Convolution, Differences

SHAPES = (64, 256, 256), (160, 512, 512)
BACKGROUND, WEIGHT, ITERATIONS = 5.0, 0.02, 41


def blur_on(shape):
    z, y, x = np.ogrid[-8:9, -6:7, -6:7]
    kernel = np.exp(-(z**2) / 12 - (y**2 + x**2) / 6)
    return Convolution(shape, kernel / kernel.sum(), periodic=True, dtype=np.float32)


def counts_of(shape):
    z, y, x = (np.sin(np.arange(n, dtype="f4") / period) for n, period in zip(shape, (5, 11, 13)))
    source = np.float32(100) * (z[:, None, None] + y[:, None] + x > 1.5)
    return np.random.default_rng(0).poisson(blur_on(shape) @ source + BACKGROUND).astype("f4")


def terms_of(counts):
    gradient = Differences(counts.shape, periodic=True, dtype=np.float32)
    return [
        Term(Poisson(counts, BACKGROUND), blur_on(counts.shape)),
        Term(pyproximal.L21(3, WEIGHT), gradient),
        Term(pyproximal.Box(lower=0)),
    ]


def pair_time(counts):
    """Return the median time of a transform and its inverse."""
    times = []
    for _ in range(5):
        start = time.process_time()
        scipy.fft.irfftn(scipy.fft.rfftn(counts), counts.shape)
        times.append(time.process_time() - start)
    return np.median(times)


def run_times(terms, clock):
    """Return the mean time of an iteration with its checks, and the time of all else in a run."""
    marks = [clock()]
    solve(terms, callback=lambda at: marks.append(clock()) or at.iteration == ITERATIONS)
    whole, each = clock() - marks[0], (marks[-1] - marks[1]) / (ITERATIONS - 1)
    return each, whole - ITERATIONS * each


def peak_bytes(counts, **options):
    """Return the most memory that the terms and a run to convergence take, and that run."""
    tracemalloc.start()
    result = solve(terms_of(counts), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak + counts.nbytes, result


def row(shape):
    counts = counts_of(shape)
    with threadpool_limits(1):
        pair, (each, rest) = pair_time(counts), run_times(terms_of(counts), time.process_time)
        pair = (pair + pair_time(counts)) / 2
        peak, result = peak_bytes(counts, tol=0.03)
    assert result.converged
    figures = [f"{each:.2f}", f"{each / (2 * pair):.2f}", f"{rest / pair:.1f}", peak // counts.size]
    with threadpool_limits(2):
        shared = run_times(terms_of(counts), time.perf_counter)[0]
    return ["×".join(map(str, shape)), *figures, f"{each / shared:.2f}"]


if __name__ == "__main__":
    solve(terms_of(counts_of((32, 128, 128))), tol=0.03)  # Loads the compiled code.
    header = ["Voxels", "Iteration (s)", "Over its four FFTs", "Set-up (FFT pairs)"]
    header += ["Bytes a voxel", "Gain from a second core"]
    if "quick" in sys.argv:
        publish("the smaller volume", header, [row(SHAPES[0])])
    else:
        publish("iteration-cost", header, list(map(row, SHAPES)))
