"""What the paper's experiments share: the bead, its six models, and where results go."""

import argparse
import csv
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.batch import open_executor
from splitpsf.errors import InputError
from splitpsf.io import read_stack
from splitpsf.optics import BornWolf, Grid, theoretical_gaussian
from splitpsf.problems import calibrate, fit_bead, paper_method

OBJECTIVE = {"numerical_aperture": 1.45, "refractive_index": 1.518}
# The paper's wavenumber has the refractive index in it, so its 474 nm act as this.
WAVELENGTH = 0.474 * 1.518
# For each of the paper's mixtures: the most kernels, and the divisors of its dictionary.
MIXTURES = {"GM1": (546, (3,)), "GM2": (93, (3,)), "GM3": (27, (2, 3))}


class Study:
    """The paper's simulated bead, or the first good bead of a stack, with its blind Gaussian."""

    def __init__(self, options, executor):
        self.folder, self.small, self.executor = options.output, options.small, executor
        self.options = options
        self.counts, self.voxel_size, self.known = (
            self._measured(options) if options.stack else self._simulated()
        )
        self.gaussian = fit_bead(self.counts, self.voxel_size, **self.known)
        self.grid = self.gaussian.bead.grid

    def _simulated(self):
        grid = Grid((17, 25, 25) if self.small else (101, 81, 81), (0.2, 0.065, 0.065))
        position = grid.center + np.array([0.037, 0.011, -0.023])
        mean = 3.5 + 215 * BornWolf(wavelength=WAVELENGTH, **OBJECTIVE).render(grid, position)
        self.position = position
        return np.random.default_rng(1).poisson(mean), grid.voxel_size, {"background": 3.5}

    def _measured(self, options):
        choice = {"channel": options.channel, "voxel_size": options.voxel_size}
        stack = read_stack(options.stack, time_as_z=True, **choice)
        bead = calibrate(stack.data, stack.require_voxel_size(), kernels=8).fit.beads[0]
        if bead.grid.ndim < 3:
            raise InputError(f"{options.stack} is a single plane: the experiments need a z-stack")
        self.position = None
        known = {"background": bead.background, "mask": ~bead.valid}
        return bead.poisson.counts, bead.grid.voxel_size, known

    @cached_property
    def born_wolf(self):
        """The blind Born-Wolf fit. It is the truth of the experiments that simulate."""
        return fit_bead(self.counts, self.voxel_size, model="born-wolf", **self.known)

    def theoretical(self, wavelength):
        """Return the fit of the Gaussian that theory gives for this wavelength."""
        objective = {**OBJECTIVE, "numerical_aperture": self.options.numerical_aperture}
        psf = theoretical_gaussian(wavelength=wavelength, **objective)
        return fit_bead(self.counts, self.voxel_size, model=psf, fit_widths=False, **self.known)

    @cached_property
    def mixtures(self):
        beads, psf = [self.gaussian.bead], self.gaussian.psf
        return {
            name: paper_method(beads, psf, kernels=most, divisors=divisors, fit_background=False)
            for name, (most, divisors) in MIXTURES.items()
        }

    @cached_property
    def models(self):
        """For each of the six models, the PSF and the bead as it fits it."""
        singles = self.born_wolf, self.gaussian, self.theoretical(self.options.wavelength)
        models = {name: (fit.psf, fit.bead) for name, fit in zip(("BW", "SG", "SGT"), singles)}
        return models | {name: (fit.psf, fit.beads[0]) for name, fit in self.mixtures.items()}

    def show(self, plot, image, axes, **style):
        """Draw an image that has two of the stack's axes, such as ``"zx"``, in µm."""
        offsets = dict(zip("zyx", self.grid.axes(self.gaussian.bead.position)))
        down, across = (offsets[axis] for axis in axes)
        plot.set(xlabel=f"{axes[1]} (µm)", ylabel=f"{axes[0]} (µm)")
        return plot.imshow(image, extent=(*across[[0, -1]], *down[[-1, 0]]), aspect="auto", **style)

    def save(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=40 if self.small else 90)
        plt.close(figure)

    def table(self, name, header, rows):
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([header, *rows])
        for row in [header, *rows]:
            print("".join(f"{cell!s:>20}" for cell in row))


def main(*experiments):
    parser = argparse.ArgumentParser(description="Repeat the experiments of arXiv:1809.01579.")
    parser.add_argument("stack", nargs="?", help="a bead stack, in place of the simulated one")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"))
    parser.add_argument("--voxel-size", type=float, nargs=3, metavar=("Z", "Y", "X"))
    parser.add_argument("--channel", type=int)
    parser.add_argument("--wavelength", type=float, default=0.474, help="in µm, for theory")
    parser.add_argument("--numerical-aperture", type=float, default=1.45, help="for theory")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--scheduler", help="the address of a Dask cluster")
    parser.add_argument("--small", action="store_true", help="a small stack and few repeats")
    options = parser.parse_args()
    try:
        with open_executor(workers=options.workers, scheduler=options.scheduler) as executor:
            study = Study(options, executor)
            options.output.mkdir(parents=True, exist_ok=True)
            for experiment in experiments:
                print(f"\n{experiment.__doc__}", flush=True)
                experiment(study)
    except InputError as error:
        parser.error(str(error))
