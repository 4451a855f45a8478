"""A field of 150 beads against one bead: the time and the peak memory of ``splitpsf calibrate``."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import publish
from splitpsf.io import read_psf, write_image
from splitpsf.optics import BornWolf, Grid

VOXEL = np.array([0.2, 0.065, 0.065])
TRUTH = BornWolf(wavelength=0.72, numerical_aperture=1.45, refractive_index=1.518)
PLANES, PEAK, BACKGROUND = 70, 500, 3.5
# A bead is drawn this many pixels to each side, which holds its cone in every plane.
REACH = 128


def write_field(path, side, count):
    """Write beads on a jittered lattice, as a camera of offset 100 and gain 2 records them."""
    random = np.random.default_rng(0)
    across = int(np.ceil(np.sqrt(count)))
    cells = random.permutation(list(np.ndindex(across, across)))[:count]
    lateral = (cells + 0.5 + random.uniform(-0.15, 0.15, (count, 2))) * side / across
    centers = np.column_stack([PLANES / 2 + random.uniform(-2, 2, count), lateral])
    mean = np.full((PLANES, side, side), BACKGROUND, np.float32)
    for center in centers:
        start = np.maximum(center.astype(int) - REACH, 0)
        window = mean[tuple(slice(low, int(at) + REACH) for low, at in zip(start, center))]
        image = TRUTH.render(Grid(window.shape, VOXEL), (center - start) * VOXEL)
        window += PEAK * random.uniform(0.8, 1.2) * image
    grey = np.stack([(100 + 2 * random.poisson(plane)).astype(np.uint16) for plane in mean])
    write_image(path, grey, VOXEL)


def measure(*words):
    """Run Python with these arguments; return its seconds, CPU seconds and peak memory in GB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, words)]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        time.perf_counter() - start,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * unit / 1e9,
    )


def main():
    rows, first = [], None
    with tempfile.TemporaryDirectory() as name:
        for side, count in ((81, 1), (1024, 150)):
            stack, output = Path(name) / f"{count}.tif", Path(name) / str(count)
            # A child's peak memory starts at its parent's, so the parent must never hold the field.
            call = f"write_field({str(stack)!r}, {side}, {count})"
            measure("-c", f"from benchmarks.field import write_field; {call}")
            seconds, cpu, memory = measure(
                "-m", "splitpsf", "calibrate", stack, "-o", output, "--quiet"
            )
            model, first = read_psf(output), first or seconds
            error = np.abs(model.calibration["fwhm"] / TRUTH.fwhm() - 1).max()
            rows.append(
                [
                    f"{PLANES}×{side}×{side}",
                    f"{len(model.calibration['beads'])} of {count}",
                    len(model.psf),
                    f"{error:.1%}",
                    f"{seconds:.1f}",
                    f"{cpu:.1f}",
                    f"{seconds / first:.1f}",
                    f"{memory:.2f}",
                ]
            )
    header = ["Stack", "Beads used", "Kernels", "FWHM error", "Seconds", "CPU seconds"]
    publish("field", [*header, "Time over one bead's", "Peak memory (GB)"], rows)


if __name__ == "__main__":
    main()
