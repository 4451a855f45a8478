"""Hold a finished model against the beads, and say why it is not to be trusted, if so."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.beads.field import Field
from splitpsf.beads.pooling import pool
from splitpsf.beads.profiles import measure_core
from splitpsf.beads.volume import Box, box_between, corner
from splitpsf.calibration.paper.debiasing import debias
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.functionals import Poisson
from splitpsf.functionals.poisson import deviance_terms
from splitpsf.localisation.pipeline import localize_frames
from splitpsf.optics.bead import Bead

TOLERANCE = 0.1  # Of shape, widths, peak and light: what a trusted model may get wrong.
# The share of a misfit that shows: the test smooths its finest part away, and the truth between the
# beads' voxels is unseen. Measured against the true light of simulated slides.
_SEEN = 0.75
_REPAIRED = 0.07  # From this misfit on, a model may be near the tolerance, and gets more kernels.
_DOUBT = 0.1  # The estimate of the error is itself this uncertain, so a model must pass by as much.
_SIGNIFICANT = 3  # Standard errors, by which a fault must exceed the tolerance.
_NEAR = 3.0  # In FWHM about a bead's outline: the shape is judged on this box.
_SMOOTHING = 0.15  # In FWHM: errors of a PSF are smooth over this, and noise is not.
_DRAWS = 5  # Of noise on the model, which show how well widths and peak can be measured.
_LOCALISED = 3  # Beads. The model is the same for all, and one that fails, fails on each.
_IN_PLACE = 0.25  # In FWHM.


class Trial(NamedTuple):
    """Sums of beads, their flat means, and those of a refit without the ``held`` voxels."""

    beads: Sequence[Bead]
    held: Sequence[Array]
    means: Sequence[Array]
    refitted: Sequence[Array]


class Errors(NamedTuple):
    """The relative L2 errors of a model: what it misses in the data, and the noise in it."""

    misfit: float
    noise: float

    @property
    def total(self) -> float:
        return float(np.hypot(self.misfit, self.noise))


class Check(NamedTuple):
    """A model's errors, and its faults as clauses."""

    errors: Errors
    faults: list[str]

    def distrust(self, *, limited: bool) -> str | None:
        """Return the warning, if there is a fault. The user may have ``limited`` the model."""
        if not self.faults:
            return None
        if self.errors.noise > self.errors.misfit:
            remedy = "Record more beads, or with more light."
        elif limited:
            remedy = "Allow more kernels, as the default options do."
        else:
            remedy = (
                "Look at the residual. Record with more light, or beads that lie farther apart."
            )
        return f"This model is not to be trusted: {'; '.join(self.faults)}. {remedy}"


def checked(fit: PSFFit, trial: Trial, field: Field) -> Check:
    """Apply every check to a fit to the beads of a field."""
    found, faults = errors(trial, field), held_out_faults(trial)
    if not found.total * (1 + _DOUBT) <= TOLERANCE:
        cause = "noise in it" if found.noise > found.misfit else "what it misses in the beads"
        faults.insert(0, f"{cause} makes it about {found.total:.0%} wrong")
    (together,) = pool(fit.beads, most=1)
    faults += core_faults(together, fit, field.scenes[0].outline.fwhm[-fit.psf.ndim :])
    return Check(found, faults + light_faults(trial, field) + localisation_faults(fit, field))


def lacks_kernels(trial: Trial, field: Field) -> bool:
    found = errors(trial, field)
    return found.misfit > max(_REPAIRED, found.noise)


def debiased_trial(fit: PSFFit) -> Trial:
    """Return the trial of a mixture whose kernels are fixed but for their weights."""
    beads = pool(fit.beads, most=1)
    held = [halves(bead) for bead in beads]
    seen = [
        replace(b, poisson=Poisson(b.poisson.counts, b.poisson.background, mask=hidden | ~b.valid))
        for b, hidden in zip(beads, held)
    ]
    half = debias(seen, fit.psf, optimiser="lm")
    refitted = [bead.mean(half.psf) for bead in half.beads]
    return Trial(beads, held, [bead.mean(fit.psf) for bead in beads], refitted)


def halves(bead: Bead) -> Array:
    """Mark a half of the voxels, at random but alike in every run."""
    return np.random.default_rng(0).random(bead.grid.shape) < 0.5


def _near(bead: Bead, field: Field, margin: float) -> Box:
    """Return the box of a bead's outline, for a bead that lies where its source does."""
    outline, axes = field.scenes[0].outline, slice(-bead.grid.ndim, None)
    center, more = bead.position / bead.grid.voxel_size, margin * outline.fwhm
    ends = center + (outline.low - more)[axes], center + (outline.high + more)[axes]
    return box_between(*ends, np.array(bead.grid.shape))


def errors(trial: Trial, field: Field) -> Errors:
    """Estimate a model's error without knowing the truth, or even the gain.

    Noise is white, so the product of each residual with its neighbours' mean keeps only the misfit.
    A refit to half the voxels differs from the model by as much noise as the model holds.
    """
    sums = np.zeros(5)
    for bead, mean, refitted in zip(trial.beads, trial.means, trial.refitted):
        box, fwhm = _near(bead, field, _NEAR), field.scenes[0].outline.fwhm[-bead.grid.ndim :]
        mean, refitted = (
            np.reshape(x, bead.grid.shape)[box].astype(float) for x in (mean, refitted)
        )
        valid, level = bead.valid[box], bead.poisson.background[box]
        # Where the background stands for doubt, the residual is not the model's.
        weight = valid * np.minimum((mean - level + np.median(level)) / mean, 1)
        signal, residual = mean - level, (bead.poisson.counts[box] - mean) * weight
        sigmas = np.maximum(_SMOOTHING * fwhm, 0.5) * (np.array(mean.shape) > 1)
        impulse = ndimage.gaussian_filter(
            np.pad(np.ones([1] * len(sigmas)), 1), sigmas, mode="constant"
        )
        about = [ndimage.gaussian_filter(x, sigmas) - impulse.max() * x for x in (residual, signal)]
        variance = 2 * np.sum((mean * weight**2) ** 2) * (np.sum(impulse**2) - impulse.max() ** 2)
        sums += [
            np.vdot(residual, about[0]),
            variance,
            np.vdot(signal, about[1]),
            np.sum((refitted - mean) ** 2),
            np.sum(signal**2),
        ]
    product, variance, scale, difference, total = sums
    misfit = max(product - np.sqrt(variance), 0) / max(scale, 1e-300)
    return Errors(float(misfit**0.5 / _SEEN), float(np.sqrt(difference / max(total, 1e-300))))


def held_out_faults(trial: Trial) -> list[str]:
    """Compare the refit's deviance on the voxels that it did not see with the model's own there."""
    terms = []
    for bead, held, *means in zip(*trial):
        chosen = (held & bead.valid).ravel()
        counts = bead.poisson.counts.ravel()[chosen].astype(float)
        terms.append([deviance_terms(mean.ravel()[chosen].astype(float), counts) for mean in means])
    own, unseen = np.hstack(terms)
    if np.sum(unseen - own) <= TOLERANCE * own.sum() + _SIGNIFICANT * np.linalg.norm(unseen - own):
        return []
    return [f"it fits held-out voxels {unseen.sum() / own.sum():.2f} times as badly as its own"]


def light_faults(trial: Trial, field: Field) -> list[str]:
    """Compare the light near the beads with the model's."""
    sums = np.zeros(3)
    for bead, flat in zip(trial.beads, trial.means):
        box = _near(bead, field, _NEAR)
        valid, mean = bead.valid[box], np.reshape(flat, bead.grid.shape)[box]
        each = mean, bead.poisson.counts[box], bead.poisson.background[box]
        sums += [np.sum(values, where=valid, dtype=float) for values in each]
    modelled, seen = sums[:2] - sums[2]
    if abs(modelled - seen) <= TOLERANCE * seen + _SIGNIFICANT * np.sqrt(sums[0]):
        return []
    return [f"its light is {modelled / seen:.2f} times the beads'"]


def core_faults(together: Bead, fit: PSFFit, fwhm: Array) -> list[str]:
    """Measure widths and peak on the sum of the beads, and in the same way on the model's image."""
    center, shape = together.position / together.grid.voxel_size, np.array(together.grid.shape)
    box = box_between(center - 2 * _NEAR * fwhm, center + 2 * _NEAR * fwhm, shape)
    signal, level = together.signal(fit.psf)[box], together.poisson.background[box]
    data = np.where(together.valid[box], together.poisson.counts[box] - level, signal)
    center, rng = (
        np.clip(center - corner(box), 0, np.array(data.shape) - 1),
        np.random.default_rng(0),
    )
    draws = [signal + rng.normal(0, np.sqrt(signal + level)) for _ in range(_DRAWS)]
    cores = (
        measure_core(x, center, level.mean(), recenter=False, guess=fwhm) for x in (data, *draws)
    )
    seen, *modelled = np.array([[*core.fwhm, core.height] for core in cores])
    ratios, scatter = np.mean(modelled, axis=0) / seen, np.std(modelled, axis=0, ddof=1) / seen
    names = [*(f"FWHM in {axis}" for axis in "zyx"[-len(fwhm) :]), "peak"]
    return [
        f"its {name} is {ratio:.2f} times the beads'"
        for name, ratio, error in zip(names, ratios, np.abs(scatter))
        if abs(ratio - 1) > TOLERANCE + _SIGNIFICANT * error
    ]


def localisation_faults(fit: PSFFit, field: Field) -> list[str]:
    """Localise some of the beads with the model. Each must be found once, and where it is."""
    beads = fit.beads[:: -(-len(fit.beads) // _LOCALISED)]
    shift, fwhm = field.offset(fit.beads)[0], field.scenes[0].outline.fwhm[-fit.psf.ndim :]
    size, frames, places = np.array(beads[0].grid.voxel_size), [], []
    for bead in beads:
        anchored = Bead(
            bead.poisson, bead.grid, bead.position - shift[-len(size) :] * size, 1, 0 * size
        )
        box = _near(anchored, field, _NEAR)
        level, ignored = bead.poisson.background[box], ~bead.valid[box]
        counts = np.maximum(bead.poisson.counts[box] - level + level.mean(), 0)
        frames.append(np.ma.masked_array(counts, ignored))
        places.append(bead.position - corner(box) * size)
    faults = []
    for found, place, bead in zip(
        localize_frames(frames, beads[0].image_of(fit.psf), size), places, beads
    ):
        rows = found.converged & (found.photons > TOLERANCE * bead.photons)
        allowed = _IN_PLACE * fwhm * size + _SIGNIFICANT * found.position_uncertainty[rows]
        if rows.sum() != 1:
            faults.append(f"localising one of its own beads with it finds {rows.sum()} emitters")
        elif (np.abs(found.positions[rows] - place) > allowed).any():
            faults.append("localising one of its own beads with it puts that bead elsewhere")
    return faults[:1] if 2 * len(faults) > len(beads) else []
