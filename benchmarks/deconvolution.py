"""Deconvolution of a simulated widefield volume with each PSF model, and of a measured bead."""

import time

import numpy as np
import scipy.signal
from skimage.restoration import richardson_lucy

from benchmarks.common import publish, sample
from benchmarks.stacks import (
    APERTURE,
    BACKGROUND,
    INDEX,
    PAPER_WAVELENGTH,
    VOXEL,
    born_wolf,
    paper_bead,
)
from splitpsf.io import read_stack
from splitpsf.optics import Gaussian, Grid, theoretical_gaussian
from splitpsf.optics.psf import half_maximum_width
from splitpsf.problems import calibrate, deconvolve


def cell(shape, seed=0):
    """Return balls and shells, in units that make a blurred peak of some hundred photons."""
    random, volume = np.random.default_rng(seed), np.zeros(shape)
    grid = Grid(shape, VOXEL)
    for number in range(10):
        center = random.uniform(0.25, 0.75, 3) * shape * VOXEL
        distance = np.sqrt(sum(x**2 for x in np.ix_(*grid.axes(center))))
        radius = random.uniform(0.3, 0.9)
        inside = (distance < radius) & (distance > (radius - 0.25) * (number % 2))
        volume[inside] = random.uniform(3, 8)
    return volume


def widefield_image(volume):
    """Blur with Born-Wolf sampled over twice the volume, by SciPy, and draw counts."""
    kernel = born_wolf().render(Grid([2 * n - 1 for n in volume.shape], VOXEL))
    mean = BACKGROUND + np.maximum(scipy.signal.fftconvolve(volume, kernel, "same"), 0)
    return np.random.default_rng(1).poisson(mean)


def error(estimate, volume):
    """Return the relative error at the best scale, since each model counts photons its own way."""
    scale = np.vdot(estimate, volume) / np.vdot(estimate, estimate)
    return float(np.linalg.norm(scale * estimate - volume) / np.linalg.norm(volume))


def best_richardson_lucy(counts, psf, volume):
    """Return the lowest error over iterations, and over crops of the PSF, which help its edges."""
    image, lowest = np.maximum(counts - BACKGROUND, 0).astype(np.float32), np.inf
    for share in (1, 2, 4):
        kernel = psf.render(Grid([n // share | 1 for n in counts.shape], VOXEL))
        kernel, last = (kernel / kernel.sum()).astype(np.float32), np.inf
        for iterations in (2, 4, 8, 16, 32, 64, 128):
            if (
                now := error(richardson_lucy(image, kernel, iterations, clip=False), volume)
            ) > last:
                break
            last = now
        lowest = min(lowest, last)
    return lowest


def simulated():
    calibration, volume = calibrate(paper_bead().counts, VOXEL), cell((32, 80, 160))
    counts, mixture = widefield_image(volume), calibration.psf
    optics = {"numerical_aperture": APERTURE, "refractive_index": INDEX}
    models = {
        f"Mixture of {len(mixture)} kernels": mixture,
        "Fitted Gaussian": Gaussian(calibration.gaussian.psf.sigmas[0]),
        "Theoretical Gaussian": theoretical_gaussian(wavelength=PAPER_WAVELENGTH, **optics),
    }
    rows, results = [["None", f"{error(counts - BACKGROUND, volume):.3f}", ""]], []
    for name, psf in models.items():
        start = time.process_time()
        result = deconvolve(counts, psf, VOXEL, background=BACKGROUND)
        seconds = time.process_time() - start
        results.append(result.x)
        rows.append([name, f"{error(result.x, volume):.3f}", f"{seconds:.0f} CPU seconds"])
    lowest = best_richardson_lucy(counts, mixture, volume)
    rows.append(["scikit-image's Richardson-Lucy, mixture", f"{lowest:.3f}", "best crop and stop"])
    tiled = deconvolve(counts, mixture, VOXEL, background=BACKGROUND, memory=2.5e8)
    apart = np.linalg.norm(tiled.x - results[0]) / np.linalg.norm(results[0])
    rows.append(
        [
            f"Mixture, {tiled.tiles} tiles",
            f"{error(tiled.x, volume):.3f}",
            f"{apart:.2%} from untiled",
        ]
    )
    publish("deconvolution", ["Deconvolution", "Relative error", "Remark"], rows)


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
    simulated()
    if path := sample("beads/widefield_dim.tif"):
        measured(path)
