"""The default deconvolution against accelerated Richardson-Lucy, and a measured bead."""

import itertools
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import publish, sample
from benchmarks.richardson_lucy import richardson_lucy
from benchmarks.specimens import LIGHT, MICROSCOPES, SPECIMENS, record
from splitpsf.deconvolution.canvas import margins, padded_shape
from splitpsf.io import read_stack
from splitpsf.optics import Grid, SampledPSF
from splitpsf.optics.psf import half_maximum_width
from splitpsf.optics.psf_blur import sample_kernel
from splitpsf.problems import calibrate, deconvolve

CASES = list(itertools.product(MICROSCOPES, SPECIMENS, LIGHT))
TURNS = 3


def peer(image, psf):
    """Return the peer's lowest error, and the seconds and iterations to come within 2% of that.

    It gets our margin, and its kernel ready made. Its errors are measured off the clock.
    """
    grid = Grid(image.counts.shape, image.voxel)
    shape = padded_shape(grid.shape, margins(psf, grid)[0])
    kernel, errors, seconds = sample_kernel(psf, Grid(shape, image.voxel)), [], []
    start = time.process_time()
    for x in richardson_lucy(image.counts, image.background, kernel):
        seconds.append(time.process_time() - start)
        errors.append(image.error(x))
        if len(errors) > 1.2 * np.argmin(errors) + 5:
            break
        start = time.process_time()
    near = int(np.argmax(np.array(errors) <= 1.02 * min(errors))) + 1
    return min(errors), sum(seconds[:near]), near


def ours(image, psf, clock=time.process_time, **options):
    """Return the result and its seconds, from the counts on."""
    start = clock()
    result = deconvolve(image.counts, psf, image.voxel, background=image.background, **options)
    return result, clock() - start


def race(case):
    image = record(*case)
    psf = SampledPSF(image.kernel, image.voxel)
    with threadpool_limits(1):
        tracemalloc.start()
        ours(image, psf)
        peak = tracemalloc.get_traced_memory()[1] + image.counts.nbytes
        tracemalloc.stop()
        # The two take turns, and each one's best counts.
        turns = [(peer(image, psf), ours(image, psf)) for _ in range(TURNS)]
    lowest, theirs, near = min((turn[0] for turn in turns), key=lambda each: each[1])
    result, seconds = min((turn[1] for turn in turns), key=lambda each: each[1])
    with threadpool_limits(2):
        shared = min(ours(image, psf, time.perf_counter)[1] for _ in range(TURNS))
    return [
        ", ".join(case),
        f"`{result.regulariser}`",
        f"{image.error(result.x):.3f}",
        f"{lowest:.3f}",
        f"{seconds:.2f} s, {result.iterations}",
        f"{theirs:.2f} s, {near}",
        f"{theirs / seconds:.1f}",
        f"{seconds / shared:.1f}",
        f"{peak / image.counts.size:.0f}",
        f"{result.x.sum() / image.truth.sum():.2f}",
    ]


def widths(image, voxel_size):
    """Return the FWHM in nm of the profiles through the highest voxel."""
    top = np.unravel_index(image.argmax(), image.shape)
    lines = (image[(*top[:axis], slice(None), *top[axis + 1 :])] for axis in range(3))
    return [
        round(1000 * half_maximum_width(np.arange(len(line)) * size, line))
        for line, size in zip(lines, voxel_size)
    ]


def measured(path):
    stack = read_stack(path)
    size = stack.require_voxel_size()
    result = calibrate(stack.data, size)
    counts = result.counts[0].photons()
    before = widths(counts - result.used[0].background, size)
    after = widths(deconvolve(counts, result.psf, size).x, size)
    publish("deconvolved-bead", ["FWHM (nm)", *"zyx"], [["Before", *before], ["After", *after]])


if __name__ == "__main__":
    for specimen in "spots", "bodies":  # They load the compiled code.
        first = record("confocal", specimen, "dim", (32, 128, 128))
        ours(first, SampledPSF(first.kernel, first.voxel))
    header = ["Image", "Default", "Error", "Peer's best", "Time, iterations", "Peer's, to 2%"]
    header += ["Sooner by", "Second core", "Bytes a voxel", "Photons found"]
    publish("deconvolution", header, list(map(race, CASES)))
    if path := sample("beads/widefield_dim.tif"):
        measured(path)
