"""From the grey values of bead stacks to a PSF."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, one_of, per_axis, positive, whole_number
from splitpsf._progress import Progress, silent
from splitpsf._threads import serial_blas
from splitpsf.batch import ordered_map
from splitpsf.beads.background import floored
from splitpsf.beads.blind_fit import refit
from splitpsf.beads.field import Field
from splitpsf.beads.pooling import pool, without_doubt
from splitpsf.beads.sorting import Candidate, Selection, select_beads
from splitpsf.calibration.artefacts import artefacts
from splitpsf.calibration.check import Check, checked, debiased_trial, lacks_kernels
from splitpsf.calibration.free_kernels.method import centred, started
from splitpsf.calibration.paper.method import paper_method
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.calibration.result import Calibration
from splitpsf.calibration.varying.method import FEWEST_BEADS, variation, varied
from splitpsf.camera.counts import Counts, to_counts
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, VaryingMixture
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA

METHODS = ("refined", "paper")
_FAR_BELOW, _SLIGHT = 2, 0.5  # A given background may miss by this factor, plus so many photons.
_NOTABLE = 0.03  # A PSF that varies by less is within the error of any mixture.
_LEAST_LEFT = 0.4  # Of a measured width, once the bead's own is out: any less is mostly noise.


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
    varying: bool = False,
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
    varying
        Make the PSF a `VaryingMixture`, if the beads show that it varies across the field.
    executor
        Runs one job for each stack.
    """
    one_of("method", method, METHODS)
    arrays, size = _same_axes(stacks, voxel_size)
    extent = _field_extent(arrays, size, method, required=varying)
    diameter = float(non_negative("bead_diameter", bead_diameter))
    non_negative("background", background or 0)
    positive("penalty", 1 if penalty is None else penalty)
    whole_number("kernels", 1 if kernels is None else kernels)

    progress("estimating the camera", 0.0)
    convert = partial(to_counts, offset=offset, gain=gain, significant_bits=significant_bits)
    counts = tuple(ordered_map(convert, arrays, executor))
    progress("finding beads", 0.0)
    choices: dict[str, Any] = {"window": window, "keep": keep, "z_assumed": z_assumed}
    selection = select_beads(counts, size, diameter=diameter, background=background, **choices)
    fwhm = _without_bead(selection.fwhm, diameter)
    labels = [f"Stack {n + 1}: " if len(counts) > 1 else "" for n in range(len(counts))]
    notes = [label + note for label, each in zip(labels, counts) for note in each.notes]
    notes += [] if background is None else _check_background(selection.field, method)

    fitted = _by_the_paper if method == "paper" else _by_free_kernels
    with serial_blas():
        fit, gaussian, check = fitted(selection, kernels, penalty, background is None, progress)
        if extent is not None:
            fit = _placed(fit, selection.candidates)
            options = {"more": kernels is None, "free": background is None}
            fit = varied(fit, extent, **options, progress=progress) if varying else fit
            notes += _variation_notes(fit, extent, varying)
    result = Calibration(
        method,
        fit,
        gaussian,
        np.where(np.isfinite(fwhm), fwhm, fit.psf.fwhm()),
        _as_fitted(selection.candidates, fit.beads, counts),
        counts,
        diameter,
        (),
        error=check.errors.total,
        distrust=check.distrust(limited=kernels is not None or method == "paper"),
    )
    return result.with_notes(*notes, *selection.notes, *artefacts(result))


def _by_free_kernels(
    selection: Selection, kernels: int | None, penalty: float | None, free: bool, progress: Progress
) -> tuple[PSFFit, PSFFit, Check]:
    search = started(selection.beads, kernels, penalty, free, progress, selection.field)
    search.grow()
    search.exchange()
    fit, trial = search.finish(), search.trial()
    if kernels is None and search.spent and lacks_kernels(trial, selection.field):
        search.enlarge()
        fit, trial = search.finish(), search.trial()
    progress("checking the model", 0.9)
    fit = centred(replace(fit, beads=tuple(map(without_doubt, fit.beads))))
    # On the mixture's backgrounds, so that the two differ in nothing but the PSF.
    gaussian = _single_gaussian(fit.beads, selection.fwhm, free)
    return fit, gaussian, checked(fit, trial, selection.field)


def _by_the_paper(
    selection: Selection, kernels: int | None, penalty: float | None, free: bool, progress: Progress
) -> tuple[PSFFit, PSFFit, Check]:
    progress("fitting a Gaussian", 0.0)
    gaussian = _single_gaussian(list(map(without_doubt, selection.beads)), selection.fwhm, free)
    options: dict[str, Any] = {"kernels": kernels, "penalty": penalty, "progress": progress}
    single = Gaussian(gaussian.psf.sigmas[0])
    fit = paper_method(gaussian.beads, single, fit_background=free, **options)
    progress("checking the model", 0.9)
    return fit, gaussian, checked(fit, debiased_trial(fit), selection.field)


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


def _field_extent(arrays: list[Array], size: Array, method: str, *, required: bool) -> Array | None:
    """Return the height and width in µm of the field that all stacks show, if a PSF can vary."""
    if method != "refined":
        obstacle = "the refined method"
    elif len(size) < 2:
        obstacle = "images, and not lines"
    elif len({array.shape[-2:] for array in arrays}) > 1:
        obstacle = "stacks of one height and width, which show the same field"
    else:
        return np.multiply(arrays[0].shape[-2:], size[-2:])
    if required:
        raise InputError(f"a varying PSF needs {obstacle}: change that, or leave out --varying")
    return None


def _placed(fit: PSFFit, candidates: Sequence[Candidate]) -> PSFFit:
    """Tell each bead where its window lies in the field."""
    origins = [each.origin for each in candidates if each.origin is not None]
    corners = np.multiply(origins, fit.beads[0].grid.voxel_size)[:, -2:]
    return replace(fit, beads=tuple(replace(b, corner=at) for b, at in zip(fit.beads, corners)))


def _variation_notes(fit: PSFFit, extent: Array, varying: bool) -> list[str]:
    if isinstance(fit.psf, VaryingMixture):
        return []
    if varying:
        few = f"Fewer than {FEWEST_BEADS} beads cannot show how the PSF varies"
        cause = few if len(fit.beads) < FEWEST_BEADS else "The beads differ by no more than noise"
        return [f"{cause}, so the model is one PSF for the whole field."]
    if (change := variation(fit, extent)) < _NOTABLE:
        return []
    return [
        f"The PSF varies across the field, by {change:.0%} or more, and this model is its mean. "
        "Give --varying for a model that follows it."
    ]


def _check_background(field: Field, method: str) -> list[str]:
    """Object to a given background that is far below the one that the stack shows."""
    seen = float(np.median([scene.background.levels.mean() for scene in field.scenes]))
    given = float(np.median([level for level in field.levels if level is not None]))
    if seen < _FAR_BELOW * given + _SLIGHT:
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
        lifted = bead.with_background(floored(level + share * rise, level))
        moved.append(
            replace(lifted, position=bead.position + shift, photons=share * found.bead.photons)
        )
    variances = found.psf.sigma**2
    point = Gaussian(np.sqrt(np.maximum(variances - together.spread, variances / 9)))
    return PSFFit(point, tuple(moved))


def _without_bead(fwhm: Array, diameter: float) -> Array:
    """Take a solid sphere's variance, d²/20 on each axis, out of a measured width."""
    squares = fwhm**2 - FWHM_PER_SIGMA**2 * diameter**2 / 20
    if np.any(squares < (_LEAST_LEFT * fwhm) ** 2) or diameter > np.fmax.reduce(fwhm[-2:]):
        raise InputError(
            f"a bead diameter of {diameter:g} µm is too much for the measured width of "
            f"{np.nanmin(fwhm):.3g} µm: a bead that is wider than the PSF shows its own shape, and "
            "not the PSF. Use smaller beads, or check that the diameter and the voxel size are "
            "in µm"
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
