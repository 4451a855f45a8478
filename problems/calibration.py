"""From the grey values of bead stacks to a PSF."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, one_of, per_axis, positive, whole_number
from splitpsf._progress import Progress, silent
from splitpsf.batch import ordered_map
from splitpsf.errors import InputError
from splitpsf.optics import Camera, Gaussian, GaussianMixture, Grid
from splitpsf.problems.bead import Bead, PSFFit, pool
from splitpsf.problems.blind_fit import FWHM_PER_SIGMA, refit
from splitpsf.problems.paper import paper_method
from splitpsf.problems.photons.counts import Counts, to_counts
from splitpsf.problems.refinement import refine
from splitpsf.problems.selection.sorting import Candidate, select_beads

METHODS = ("refined", "paper")


@dataclass(frozen=True, eq=False)
class Calibration:
    """A PSF, and all that went into it. Lengths are in µm.

    Attributes
    ----------
    fit, gaussian
        The mixture and the best single Gaussian, each with the used beads' windows as it fits them.
    fwhm
        Measured on the data's profiles, less the bead's own size if its diameter was given.
    candidates
        Every spot that was found. Used ones have the fit's position, photons and background.
    counts
        For each stack, its camera and its masks.
    notes
        Warnings for the user.
    """

    method: str
    fit: PSFFit = field(repr=False)
    gaussian: PSFFit = field(repr=False)
    fwhm: Array
    candidates: tuple[Candidate, ...] = field(repr=False)
    counts: tuple[Counts, ...] = field(repr=False)
    bead_diameter: float
    notes: tuple[str, ...]

    @property
    def psf(self) -> GaussianMixture:
        return self.fit.psf

    @property
    def camera(self) -> Camera:
        """The first stack's camera."""
        return self.counts[0].camera

    @property
    def used(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.reason is None]

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return self.fit.beads[0].grid.voxel_size

    @property
    def voxels(self) -> int:
        """The number of voxels that the deviances sum over."""
        return sum(int(bead.valid.sum()) for bead in self.fit.beads)

    @property
    def reduced_deviance(self) -> float:
        return 2 * self.fit.deviance / self.voxels

    @property
    def window(self) -> Array:
        """For each axis, the lowest and the highest offset at which data bear on the model."""
        ends = [[(x[0], x[-1]) for x in bead.grid.axes(bead.position)] for bead in self.fit.beads]
        return np.median(ends, axis=0)

    @property
    def grid(self) -> Grid:
        """The largest centred grid within the window."""
        return Grid.within(self.window, self.voxel_size)


def calibrate(
    stacks: Array | Sequence[Array],
    voxel_size: ArrayLike,
    *,
    method: str = "refined",
    kernels: int | None = None,
    penalty: float | None = None,
    offset: float | None = None,
    gain: float | None = None,
    background: float | None = None,
    bead_diameter: float = 0.0,
    window: float | None = None,
    keep: Iterable[str] = (),
    significant_bits: int | None = None,
    z_assumed: bool = False,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Calibration:
    """Find the beads in one or more stacks of grey values, and fit one PSF to the good ones.

    Parameters
    ----------
    stacks
        An array of 1 to 3 axes, or a list of them with one voxel size.
    method, kernels, penalty
        ``"refined"`` calls ``refine`` and ``"paper"`` calls ``paper_method``, with these options.
    offset, gain, background
        The camera, and the background in photons. Each is estimated unless given.
    bead_diameter
        The bead's own size, to take out of the PSF.
    window, keep
        The lateral width of each bead's window, and reasons for rejection to overlook.
    significant_bits, z_assumed
        From the file: the bits that the camera fills, and whether the first axis may be time.
    executor
        Runs one job for each stack.
    """
    one_of("method", method, METHODS)
    arrays = [np.asarray(each) for each in ([stacks] if isinstance(stacks, np.ndarray) else stacks)]
    if not arrays or any(array.ndim != arrays[0].ndim for array in arrays):
        raise InputError("stacks must be one array, or a list of arrays with equally many axes")
    size = per_axis("voxel_size", positive("voxel_size", voxel_size), arrays[0].ndim)
    while len(size) > 1 and all(len(array) == 1 for array in arrays):
        arrays, size = [array[0] for array in arrays], size[1:]
    diameter = float(non_negative("bead_diameter", bead_diameter))
    for name, value in (("penalty", penalty), ("background", background)):
        non_negative(name, value or 0)
    whole_number("kernels", 1 if kernels is None else kernels)

    progress("estimating the camera", 0.0)
    convert = partial(to_counts, offset=offset, gain=gain, significant_bits=significant_bits)
    counts = tuple(ordered_map(convert, arrays, executor))
    progress("finding beads", 0.0)
    selection = select_beads(
        counts, size, window=window, keep=tuple(keep), diameter=diameter, z_assumed=z_assumed
    )
    fwhm = _without_bead(selection.fwhm, diameter)
    used = [candidate for candidate in selection.candidates if candidate.reason is None]
    beads, free = list(selection.beads), background is None
    if background is not None:
        levels = (background + counts[each.stack].read_variance for each in used)
        beads = [bead.with_background(max(level, 1e-6)) for bead, level in zip(beads, levels)]

    progress("fitting a Gaussian", 0.0)
    gaussian = _single_gaussian(beads, selection.fwhm, free)
    if method == "paper":
        assert isinstance(gaussian.psf, Gaussian)
        fit = paper_method(
            gaussian.beads,
            gaussian.psf,
            penalty=penalty,
            kernels=kernels,
            fit_background=free,
            progress=progress,
        )
    else:
        fit = refine(
            beads, kernels=kernels, penalty=penalty, fit_background=free, progress=progress
        )

    fitted = iter(fit.beads)
    candidates = tuple(
        each if each.reason else _as_fitted(each, next(fitted), counts[each.stack])
        for each in selection.candidates
    )
    labels = [f"Stack {n + 1}: " if len(counts) > 1 else "" for n in range(len(counts))]
    notes = [label + note for label, each in zip(labels, counts) for note in each.notes]
    fwhm = np.where(np.isfinite(fwhm), fwhm, fit.psf.fwhm())
    result = Calibration(
        method, fit, gaussian, fwhm, candidates, counts, diameter, (*notes, *selection.notes)
    )
    return replace(result, notes=(*result.notes, *_doubts(result)))


def _single_gaussian(beads: Sequence[Bead], fwhm: Array, fit_background: bool) -> PSFFit:
    (together,) = pool(beads, most=1)
    sigma = np.where(np.isfinite(fwhm), fwhm / FWHM_PER_SIGMA, together.grid.voxel_size)
    sigma[-2:] = sigma[-2:].mean()
    start, plain = Gaussian(sigma), replace(together, spread=0 * sigma)
    shape = start.render(plain.grid, plain.position) * plain.grid.voxel_volume * plain.valid
    photons = np.sum(shape * (plain.poisson.counts - plain.poisson.background)) / np.sum(shape**2)
    found = refit(
        replace(plain, photons=max(photons, 1.0)), start, widths=True, background=fit_background
    )
    assert isinstance(found.psf, Gaussian)
    image = found.psf.sigma
    moved = []
    for bead in beads:
        share = bead.photons / together.photons
        level = max(
            bead.background + share * (found.bead.background - together.background),
            0.05 * bead.background,
        )
        position = bead.position + found.bead.position - together.position
        moved.append(
            replace(
                bead.with_background(level), position=position, photons=share * found.bead.photons
            )
        )
    return PSFFit(
        Gaussian(np.sqrt(np.maximum(image**2 - together.spread, image**2 / 9))), tuple(moved)
    )


def _without_bead(fwhm: Array, diameter: float) -> Array:
    """Take a solid sphere's variance, d²/20 on each axis, out of a measured width."""
    squares = fwhm**2 - FWHM_PER_SIGMA**2 * diameter**2 / 20
    if np.any(squares < (0.4 * fwhm) ** 2):
        raise InputError(
            f"a bead diameter of {diameter:g} µm leaves next to nothing of the measured width of "
            f"{np.nanmin(fwhm):.3g} µm. It is in µm; check it and the voxel size, or use smaller beads."
        )
    return np.sqrt(squares)


def _as_fitted(candidate: Candidate, bead: Bead, counts: Counts) -> Candidate:
    position = np.multiply(candidate.origin, bead.grid.voxel_size) + bead.position
    background = bead.background - counts.read_variance
    return replace(candidate, position=position, photons=bead.photons, background=background)


def _doubts(result: Calibration) -> list[str]:
    doubts, axes = [], "zyx"[-result.psf.ndim :]
    samples = result.fwhm / result.voxel_size
    if coarse := [axis for axis, count in zip(axes, samples) if count < 1.8]:
        doubts.append(
            f"The PSF is under 1.8 voxels wide in {' and '.join(coarse)}, so its shape between the "
            "voxels is a guess. Record the beads with finer steps."
        )
    if result.reduced_deviance > 1.5 and all(each.trusted for each in result.counts):
        doubts.append(
            f"The model misses the data by more than their noise (reduced deviance "
            f"{result.reduced_deviance:.2f}; about 1 is ideal). Look at the residual, and check the gain."
        )
    if any(np.ptp(bead.poisson.background) > 0 for bead in result.fit.beads):
        doubts.append(
            "The background slopes, drifts or has stripes. That was kept out of the PSF; the stated "
            "background is each window's average."
        )
    return doubts
