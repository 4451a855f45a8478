"""From one PSF and its beads to a PSF that varies, or to the finding that it does."""

from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf._progress import Progress
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.calibration.varying.nodes import chosen_layout
from splitpsf.calibration.varying.scoring import Dictionary, Scoring
from splitpsf.optics import GaussianMixture, VaryingMixture
from splitpsf.optics.psf import FWHM_PER_SIGMA
from splitpsf.optics.varying import node_shares
from splitpsf.problems.varying import node_weights

FEWEST_BEADS = 5  # A plane through the others takes three, and a test of it one more.
_ROUNDS, _CHOOSING = 4, 2  # Of Fisher scoring, and those of them that choose the nodes anew.
# One PSF's kernels lie where its own light does. So many narrow ones, on a lattice over its
# brightest part, let the core bend and stretch.
_LATTICE = 1000
# Their width, in the core's and at least in voxels. Beads at many places within a voxel allow
# narrower kernels than a single bead does.
_WIDTH, _NARROWEST = 0.55, 0.6
_SPACING = 1.5  # In their own widths: their sum then ripples by 0.03%.
_SIGNIFICANT = 3  # Standard errors, from which a variation is told of.


def varied(fit: PSFFit, extent: Array, *, more: bool, free: bool, progress: Progress) -> PSFFit:
    """Return a fit whose PSF varies, or the same fit if held-out beads do not bear that out.

    The beads know their ``corner``. ``more`` allows new kernels, and ``free`` new levels.
    """
    if len(fit.beads) < FEWEST_BEADS:
        return fit
    beads, kernels = list(fit.beads), _dictionary(fit, _LATTICE * more)
    scoring, weights = Scoring(fit.psf, beads, kernels), np.tile(kernels.weights, (len(beads), 1))
    for index in range(_ROUNDS):
        progress("fitting across the field", 0.9)
        scores = scoring.scores(beads, weights)
        deviances = scoring.deviances(beads, weights, scores)
        if index < _CHOOSING:
            layout = chosen_layout(deviances, fit.places, extent)
            if not layout.gains.any():
                return fit
            shares = node_shares(fit.places, layout.nodes)
            table = np.tile(kernels.weights, (shares.shape[1], 1))
        table = node_weights(deviances, shares, layout.ties, table).x
        beads = scoring.moved(beads, shares @ table - weights, scores, free)
        weights = shares @ table
    used = table.any(axis=0)
    table = (table * kernels.units)[:, used].reshape(*map(len, layout.nodes), -1)
    centers, sigmas = kernels.centers[used], kernels.sigmas[used]
    mode = VaryingMixture(table, centers, sigmas, extent).mode()
    beads = [
        replace(bead, position=bead.position + mode, photons=float(bead.photons * light))
        for bead, light in zip(beads, weights @ kernels.units)
    ]
    return PSFFit(VaryingMixture(table, centers - mode, sigmas, extent), tuple(beads), fit.frontier)


def variation(fit: PSFFit, extent: Array) -> float:
    """Return the largest relative L2 difference of a bead's PSF from the mean; 0 if it is noise."""
    if len(fit.beads) < FEWEST_BEADS:
        return 0.0
    kernels = _dictionary(fit, 0)
    scoring, weights = Scoring(fit.psf, fit.beads, kernels), np.ones((len(fit.beads), len(fit.psf)))
    deviances = scoring.deviances(fit.beads, weights, scoring.scores(fit.beads, weights))
    layout = chosen_layout(deviances, fit.places, extent)
    if layout.evidence < _SIGNIFICANT:
        return 0.0
    variances = kernels.sigmas[:, None] ** 2 + kernels.sigmas**2
    apart = (kernels.centers[:, None] - kernels.centers) ** 2
    products = np.prod(np.exp(-apart / (2 * variances)) / np.sqrt(variances), axis=2)
    local = layout.predicted * kernels.units
    mean = local.mean(axis=0)
    squares = (local @ products @ mean) ** 2 / np.sum(local @ products * local, axis=1)
    return float(np.sqrt(max(1 - squares.min() / (mean @ products @ mean), 0)))


def _dictionary(fit: PSFFit, more: int) -> Dictionary:
    """Return the mixture's kernels, and so many ``more`` of no weight."""
    psf, bead = fit.psf, max(fit.beads, key=lambda bead: bead.poisson.counts.size)
    sigma = _lattice_width(psf, np.array(bead.grid.voxel_size))
    steps = _SPACING * sigma
    windows = zip(bead.grid.axes(bead.position), steps)
    axes = [step * np.arange(np.ceil(x[0] / step), x[-1] // step + 1) for x, step in windows]
    values = psf.on_axes(axes)
    brightest = np.unravel_index(np.argsort(-values, axis=None)[:more], values.shape)
    places = np.transpose([x[index] for x, index in zip(axes, brightest)])
    # An aberration changes the light by about the product of its amplitude and the peak's.
    units = np.append(psf.weights, np.sqrt(values[brightest] * values.max()) * steps.prod())
    sigmas = np.vstack([psf.sigmas, np.broadcast_to(sigma, places.shape)])
    weights = np.append(np.ones(len(psf)), np.zeros(len(places)))
    return Dictionary(np.vstack([psf.centers, places]), sigmas, units, weights)


def _lattice_width(psf: GaussianMixture, size: Array) -> Array:
    core = np.nan_to_num(psf.fwhm() / FWHM_PER_SIGMA / size, nan=1.0) * size
    core[-2:] = core[-2:].min()
    return np.maximum(_WIDTH * core, _NARROWEST * size)
