"""From the grey values of bead stacks to a PSF."""

import copy
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, one_of, per_axis, positive, whole_number
from splitpsf._progress import Progress, silent
from splitpsf.batch import ordered_map
from splitpsf.beads.blind_fit import refit
from splitpsf.beads.pooling import pool
from splitpsf.beads.sorting import Candidate, select_beads
from splitpsf.calibration.free_kernels.method import refine
from splitpsf.calibration.paper.method import paper_method
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.camera.counts import Counts, to_counts
from splitpsf.errors import InputError
from splitpsf.optics import Camera, Gaussian, GaussianMixture, Grid
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA

METHODS = ("refined", "paper")
_LEAST_BACKGROUND = 1e-3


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

    @cached_property
    def deviance(self) -> float:
        """The deviance with one background level for each bead, which is what ``psf.json`` states.

        ``fit.deviance`` and `reduced_deviance` also allow for slopes, drift and stripes.
        """
        return _flat_deviance(self.fit)

    @cached_property
    def gaussian_deviance(self) -> float:
        """As `deviance`, for the single Gaussian."""
        return _flat_deviance(self.gaussian)

    @property
    def trusted(self) -> bool:
        """Whether all stacks have Poisson noise, so that photons and deviances have a scale."""
        return all(counts.trusted for counts in self.counts)

    @property
    def window(self) -> Array:
        """For each axis, the lowest and the highest offset at which data bear on the model."""
        ends = [[(x[0], x[-1]) for x in bead.grid.axes(bead.position)] for bead in self.fit.beads]
        return np.median(ends, axis=0)

    @property
    def grid(self) -> Grid:
        """The largest centred grid within the window."""
        return Grid.within(self.window, self.voxel_size)

    def with_notes(self, *notes: str) -> Self:
        """Return the same calibration with these warnings, without computing anything again."""
        result = copy.copy(self)
        object.__setattr__(result, "notes", notes)
        return result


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
    keep: Collection[str] = (),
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
    arrays, size = _same_axes(stacks, voxel_size)
    diameter = float(non_negative("bead_diameter", bead_diameter))
    non_negative("background", background or 0)
    positive("penalty", 1 if penalty is None else penalty)
    whole_number("kernels", 1 if kernels is None else kernels)

    progress("estimating the camera", 0.0)
    convert = partial(to_counts, offset=offset, gain=gain, significant_bits=significant_bits)
    counts = tuple(ordered_map(convert, arrays, executor))
    progress("finding beads", 0.0)
    selection = select_beads(
        counts, size, window=window, keep=keep, diameter=diameter, z_assumed=z_assumed
    )
    fwhm = _without_bead(selection.fwhm, diameter)
    labels = [f"Stack {n + 1}: " if len(counts) > 1 else "" for n in range(len(counts))]
    notes = [label + note for label, each in zip(labels, counts) for note in each.notes]
    beads, free = list(selection.beads), background is None
    if background is not None:
        homes = (counts[each.stack] for each in selection.candidates if each.reason is None)
        levels = [max(home.noise.level(background), _LEAST_BACKGROUND) for home in homes]
        notes += _check_background(beads, levels, method)
        beads = [bead.with_background(level) for bead, level in zip(beads, levels)]

    options: dict[str, Any] = {"kernels": kernels, "penalty": penalty, "progress": progress}
    if method == "paper":
        progress("fitting a Gaussian", 0.0)
        gaussian = _single_gaussian(beads, selection.fwhm, free)
        single = Gaussian(gaussian.psf.sigmas[0])
        fit = paper_method(gaussian.beads, single, fit_background=free, **options)
    else:
        fit = refine(beads, fit_background=free, **options)
        # On the mixture's backgrounds, so that the two differ in nothing but the PSF.
        progress("fitting a Gaussian", 0.9)
        gaussian = _single_gaussian(fit.beads, selection.fwhm, free)

    candidates = _as_fitted(selection.candidates, fit.beads, counts)
    fwhm = np.where(np.isfinite(fwhm), fwhm, fit.psf.fwhm())
    result = Calibration(
        method, fit, gaussian, fwhm, candidates, counts, diameter, (*notes, *selection.notes)
    )
    return result.with_notes(*result.notes, *_doubts(result))


def _same_axes(stacks: Array | Sequence[Array], voxel_size: ArrayLike) -> tuple[list[Array], Array]:
    """Return the stacks and their voxel size, without the leading axes of length 1."""
    arrays = [np.asarray(each) for each in ([stacks] if isinstance(stacks, np.ndarray) else stacks)]
    if {array.ndim for array in arrays} not in ({1}, {2}, {3}):
        raise InputError("stacks must be an array of 1 to 3 axes, or a list with equally many axes")
    size = per_axis("voxel_size", positive("voxel_size", voxel_size), arrays[0].ndim)
    while len(size) > 1 and any(single := [len(array) == 1 for array in arrays]):
        if not all(single):
            raise InputError("single planes and z-stacks cannot share a PSF: calibrate them apart")
        arrays, size = [array[0] for array in arrays], size[1:]
    return arrays, size


def _check_background(beads: Sequence[Bead], levels: Sequence[float], method: str) -> list[str]:
    """Object to a given background that is far below the one that the stack shows."""
    seen, given = float(np.median([bead.background for bead in beads])), float(np.median(levels))
    if seen < 2 * given + 0.5:
        return []
    fault = f"background is far below the {seen:.3g} photons that the stack shows"
    if method == "paper":
        # Its small kernels would have to fill the whole window.
        raise InputError(f"the given {fault}: correct it, or leave it out")
    return [f"The given {fault}, so the rest ends up in the PSF. Correct it, or leave it out."]


def _single_gaussian(beads: Sequence[Bead], fwhm: Array, fit_background: bool) -> PSFFit:
    """Fit a Gaussian to the beads' sum, and hand each bead its share of the result."""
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
    shift, rise = found.bead.position - together.position, found.bead.background - plain.background
    moved = []
    for bead in beads:
        share, level = bead.photons / together.photons, bead.poisson.background
        lifted = bead.with_background(np.maximum(level + share * rise, 0.05 * level))
        moved.append(
            replace(lifted, position=bead.position + shift, photons=share * found.bead.photons)
        )
    variances = found.psf.sigma**2
    point = Gaussian(np.sqrt(np.maximum(variances - together.spread, variances / 9)))
    return PSFFit(point, tuple(moved))


def _flat_deviance(fit: PSFFit) -> float:
    return sum(bead.poisson.of_mean(bead.background + bead.signal(fit.psf)) for bead in fit.beads)


def _without_bead(fwhm: Array, diameter: float) -> Array:
    """Take a solid sphere's variance, d²/20 on each axis, out of a measured width."""
    squares = fwhm**2 - FWHM_PER_SIGMA**2 * diameter**2 / 20
    if np.any(squares < (0.4 * fwhm) ** 2):
        raise InputError(
            f"a bead diameter of {diameter:g} µm leaves next to nothing of the measured width of "
            f"{np.nanmin(fwhm):.3g} µm: check that it and the voxel size are in µm, or use "
            "smaller beads"
        )
    return np.sqrt(squares)


def _as_fitted(
    candidates: Sequence[Candidate], beads: Sequence[Bead], counts: Sequence[Counts]
) -> tuple[Candidate, ...]:
    """Give the used candidates their fitted values, and the others the same scale of photons."""
    used = [candidate for candidate in candidates if candidate.reason is None]
    fitted = dict(zip(used, beads, strict=True))
    scale = float(np.median([bead.photons / each.photons for each, bead in fitted.items()]))

    def updated(each: Candidate) -> Candidate:
        photons, position, level = scale * each.photons, each.position, each.background
        if each.origin is not None:
            photons, level = (bead := fitted[each]).photons, bead.background
            position = np.multiply(each.origin, bead.grid.voxel_size) + bead.position
        background = counts[each.stack].noise.photons(level)
        return replace(each, position=position, photons=photons, background=background)

    return tuple(map(updated, candidates))


def _doubts(result: Calibration) -> list[str]:
    doubts = []
    if not 0.02 < result.fwhm[-1] < 20:
        doubts.append(
            f"A lateral FWHM of {result.fwhm[-1]:.3g} µm is unlike a light microscope's. Check "
            "that the voxel size is in µm."
        )
    if result.reduced_deviance > 1.5 and result.trusted:
        doubts.append(
            "The model misses the data by more than their noise (reduced deviance "
            f"{result.reduced_deviance:.2f}; about 1 is ideal). Look at the residual, check the "
            "gain, and allow more kernels if you limited them."
        )
    # Nearly every camera has faint stripes; they deserve a warning only if they rival the noise.
    if result.deviance > 1.15 * result.fit.deviance:
        doubts.append(
            "The background is uneven, or drifts. That was kept out of the PSF; the "
            "stated background is each window's average."
        )
    return doubts
