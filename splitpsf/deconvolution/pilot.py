"""A first, linear estimate, and what it tells about the sample.

The sources' power is taken to fall as ``1 / (q L²)``, where L is the Laplacian's eigenvalue. The
counts' spectrum gives q by maximum likelihood, and that gives a Wiener filter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from splitpsf._checks import Array
from splitpsf.deconvolution.canvas import Canvas
from splitpsf.operators.bases import FourierBasis
from splitpsf.operators.stencil import Laplacian
from splitpsf.optics import Grid

# So many frequencies, or bright voxels, give a statistic to about a percent.
_SAMPLE = 30_000
# Power over this many times the model's comes from the image's edges or a pattern. It is cut there.
_OUTLIER = 8.0
# The filter's ridge, in the blur's mean power. Without it, a widefield PSF's missing cone would
# blow up whatever the margins get wrong.
_RIDGE = 2.0
# The frequency at which signal and noise are equal is sought between these shares of all
# frequencies, in steps of this factor on q. Pure noise, or none, ends at one of them.
_FEWEST, _MOST, _STRIDE = 1e-3, 0.9, 3.0
_FEWEST_FREQUENCIES = 3
# Nor is it sought where the blur passes more than this share of the power. A sample whose light is
# in few frequencies, such as one straight edge, would else be blurred more than it was.
_HIGHEST_POWER = 0.2
# Under this share of its mean power, a PSF is not known well enough to be undone.
_LOWEST_POWER = 0.1
# If the blur passes under this share of its mean power in the faintest tenth of the frequencies,
# they show the noise. It counts as more than Poisson's if it is so by this many standard errors.
_STOPPED, _FAINTEST, _SIGNIFICANT = 0.03, 0.1, 6.0


@dataclass(frozen=True)
class Character:
    """What the regularisers' weights and steps follow from.

    Attributes
    ----------
    smoothness
        The factor q.
    cutoff, passed
        The Laplacian's eigenvalue, and the blur's power over its mean, where the noise takes over.
    mean, peak
        The sources' level in the mean, and where their light is.
    noise, count, typical
        The filtered noise, and the mean count: of all voxels, and where the sources' light falls.
    dispersion
        The noise's variance over Poisson's. It is more than 1 if the camera's gain was too low.
    sharpness
        How curved the bright parts are, over the cutoff: about 0.5 for spots, 0.3 for filaments
        and 0.1 for solid bodies.
    """

    smoothness: float
    cutoff: float
    passed: float
    mean: float
    peak: float
    noise: float
    count: float
    typical: float
    dispersion: float
    sharpness: float

    @property
    def roughness(self) -> float:
        """The weight on ``(Δx)² / 2x``, beside the deviance, that matches the sources' power."""
        return self.smoothness * self.mean * self.dispersion


@dataclass(frozen=True, eq=False)
class Pilot:
    """The estimate, the light that it was made from, both on the canvas, and their character."""

    sources: Array
    light: Array
    character: Character


def finest_axis(grid: Grid) -> int:
    """Return the axis of the shortest voxel side. A single plane's thickness does not count."""
    return min(range(grid.ndim), key=lambda a: (grid.shape[a] == 1, grid.voxel_size[a], -a))


def spacing_of(grid: Grid) -> list[float]:
    """Return the voxel's sides in units of the finest."""
    return np.divide(grid.voxel_size, grid.voxel_size[finest_axis(grid)]).tolist()


def find_pilot(
    canvas: Canvas,
    excess: Array,
    signal: float,
    count: float,
    typical: float,
    known: Character | None = None,
) -> Pilot:
    """Filter the counts' excess over the background, by a ``known`` character or by its own."""
    basis, light = FourierBasis(canvas.grid.shape), canvas.continued(excess)
    laplacian = Laplacian(canvas.grid.shape, spacing_of(canvas.grid))
    spectrum, bends = basis.forward(light), laplacian.eigenvalues(np.float32)
    if known is None:
        # The first frequency is the mean, of which the model says nothing.
        picked = np.arange(bends.size) if bends.size <= _SAMPLE else _scattered(bends.size)
        picked = picked[1:] if bends.size > 1 else picked
        ratios = np.abs(spectrum.flat[picked]).astype(float) ** 2 / (light.size * count)
        powers, levels = canvas.power.flat[picked].astype(float), bends.flat[picked].astype(float)
        dispersion = _dispersion(ratios / canvas.noise_kept, powers)
        most = _HIGHEST_POWER * float(canvas.power.flat[0])
        damping, cutoff, passed = _fit(ratios / dispersion, powers, levels, most)
        smoothness = damping / (count * dispersion)
    else:
        damping = known.smoothness * known.count * known.dispersion
    gain = np.square(bends, out=bends)
    gain *= damping
    gain += canvas.power
    gain += _RIDGE * canvas.norm**2
    np.reciprocal(gain, out=gain)
    spectrum *= canvas.transfer.conj()
    spectrum *= gain
    sources = basis.spend(spectrum)
    if known is not None:
        return Pilot(sources, light, known)
    noise = math.sqrt(count * dispersion * canvas.mean_over_frequencies(gain * canvas.power * gain))
    # A mean within its own noise is taken at that.
    mean = max(signal, math.sqrt(count / excess.size)) / abs(canvas.transfer.flat[0])
    peak, curvature = _bright_parts(sources, canvas, laplacian, noise)
    found = smoothness, cutoff, passed / canvas.norm**2, mean, peak, noise, count, typical
    return Pilot(sources, light, Character(*map(float, (*found, dispersion, curvature / cutoff))))


def _dispersion(ratios: Array, powers: Array) -> float:
    """Return the power of the frequencies that the blur stops, over that of Poisson noise."""
    highest = np.quantile(powers, _FAINTEST)
    if highest > _STOPPED * powers.mean():
        return 1.0
    stopped = ratios[powers <= highest]
    found = float(np.minimum(stopped, 2 * _OUTLIER * np.median(stopped)).mean())
    return found if found > 1 + _SIGNIFICANT / math.sqrt(stopped.size) else 1.0


def _scattered(size: int) -> Array:
    """Return an even sample of indices, by the golden ratio, which falls in step with no grid."""
    return (np.arange(_SAMPLE) * ((math.sqrt(5) - 1) / 2) % 1 * size).astype(int)


def _fit(ratios: Array, powers: Array, bends: Array, most: float) -> tuple[float, float, float]:
    """Return q times the noise's power, and the Laplacian and the blur's power at the cutoff.

    The spectrum's power over the noise's has the mean ``1 + powers / (that × bends²)``.
    """
    bends, powers = np.maximum(bends, np.finfo("f4").eps ** 2), powers + np.finfo("f4").tiny
    signals = powers / bends**2

    def score(logarithm: float) -> float:
        noise = 1 / (1 + signals * math.exp(-logarithm))
        return float((noise * (1 - noise)) @ (np.minimum(ratios * noise, _OUTLIER) - 1))

    fewest = min(max(_FEWEST, _FEWEST_FREQUENCIES / signals.size), _MOST)
    fewest = min(max(fewest, np.mean(powers > most)), _MOST)
    widest = np.clip(np.mean(powers > _LOWEST_POWER * powers.mean()), fewest, _MOST)
    high, lowest = np.log(np.quantile(signals, [1 - fewest, 1 - widest]))
    found, stride = high, math.log(_STRIDE)
    while found > lowest and score(found) > 0:
        found -= stride
    if found < high and score(found) <= 0:
        found = brentq(score, found, found + stride, xtol=0.01)
    share = 1 / (1 + math.exp(found) / signals)
    weights = share**2 * (1 - share) + np.finfo(float).tiny
    cutoff, power = (math.exp(np.average(np.log(v), weights=weights)) for v in (bends, powers))
    return math.exp(found), cutoff, power


def _bright_parts(
    sources: Array, canvas: Canvas, laplacian: Laplacian, noise: float
) -> tuple[float, float]:
    """Return the sources' level where their light is, and their curvature where they are bright."""
    seen = np.maximum(sources[canvas.image], 0)
    highest = float(seen.max())
    if highest <= noise:
        return noise, 0.0
    # Weighed by its fourth power, what is under a tenth of the highest counts for little.
    bright = np.flatnonzero(seen > highest / 10)
    bright = bright if bright.size <= _SAMPLE else bright[_scattered(bright.size)]
    places = np.unravel_index(bright, seen.shape)
    corner, levels = [span.start for span in canvas.image], seen[places].astype(float)
    bend = sum(
        factor
        * sources[
            tuple((p + c + o) % n for p, c, o, n in zip(places, corner, offset, sources.shape))
        ]
        for _, offset, factor in laplacian.taps
    )
    seen -= noise
    clear = np.maximum(seen, 0, out=seen).ravel()
    clear /= highest
    peak = highest * float(clear @ clear) / float(clear.sum())
    return max(peak, noise), -float(levels**3 @ bend) / float(np.sum(levels**4))
