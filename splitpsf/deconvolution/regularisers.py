"""The regularisers that have a name, and the weights and steps that suit a sample.

Each weight and step is a ratio that has no unit, times a power of the sample's `Character`. The
factors and powers were fitted to simulated samples that the benchmark does not hold: widefield and
confocal, with voxels of a fifth to two thirds of the PSF's width, and peaks of 25 to 4,000 counts.
"""

import math
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyproximal

from splitpsf import regularisers
from splitpsf._checks import one_of
from splitpsf.deconvolution.canvas import Canvas
from splitpsf.deconvolution.pilot import Character, Pilot, finest_axis, spacing_of
from splitpsf.engine import Term
from splitpsf.engine.part import SMALLEST_COMPILED
from splitpsf.errors import InputError
from splitpsf.functionals.roughness import Roughness
from splitpsf.operators import Differences
from splitpsf.operators.stencil import Laplacian
from splitpsf.optics import Grid

Regulariser = Callable[[Grid, float], Term | Iterable[Term]]

#: The default is one of these two. Their steps are known, so they settle soonest.
FINE, SOLID = "roughness", "edges"
NAMES = FINE, SOLID, "tv", "l1", *regularisers.__all__

# Under this sharpness, edges gave the lower error in every sample tried, and over 0.25 in none.
_SOLID_BELOW = 0.16
# A typical sharpness and passed power, and the ranges of both that the fit covered.
_SHARPNESS, _PASSED = (0.3, 0.04, 0.7), (3.0, 0.1, 30.0)


@dataclass(frozen=True)
class _Law:
    """A factor, and the powers of the sharpness and of the passed power over their typical ones."""

    factor: float
    by_sharpness: float = 0.0
    by_passed: float = 0.0

    def __call__(self, sample: Character) -> float:
        sharpness, passed = (
            min(max(value, low), high) / typical
            for value, (typical, low, high) in (
                (sample.sharpness, _SHARPNESS),
                (sample.passed, _PASSED),
            )
        )
        return self.factor * sharpness**self.by_sharpness * passed**self.by_passed


# Of roughness: its weight over the pilot's own, its slope in empty space over the noise of the
# deviance's gradient, and the pilot's signal-to-noise ratio that halves that slope.
_FINE_WEIGHT, _FINE_SLOPE = _Law(1.9, 1.5, -1.0), _Law(0.6, 1.7, -0.5)
_FINE_SIGNAL = _Law(10.7, 0, -0.3)
# A slope takes its share of the light that the pilot missed, so it is never more than this.
_STEEPEST = 0.1
# Of edges: the weight over that noise, and the quadratic's over the pilot's own.
_SOLID_WEIGHT, _SOLID_SMOOTHNESS = _Law(0.22, -1.0), _Law(0.07)
# The data's step over the typical count; its ratio to the step on x, over the blur's mean power;
# and the size of the derivative beside x, at the cutoff.
_FINE_STEPS = _Law(2.25, 0.5, -0.3), _Law(4.0, -0.3, 0.1), _Law(0.77)
_SOLID_STEPS = _Law(7.4, 0, -0.5), _Law(26), _Law(1.14)
# The change in the picture at which each has settled. A dim sample's picture is less certain, and
# may change by more. On the samples of the fit the error then falls by about a tenth more.
_FINE_SETTLED, _SOLID_SETTLED = _Law(0.135, 0, 0.3), _Law(0.085, 0, 0.6)
# Spots sharpen more slowly under a wide blur. So the first share also goes with this power of the
# blur's mean power over its highest, against that of a typical confocal.
_BY_FOCUS, _CONFOCAL = 0.12, 0.007
# The others have to find their steps first, and creep meanwhile.
_SETTLED = 0.01
# The other weights over the noise of the deviance's gradient, which a derivative's norm resists
# summed over the PSF's width: a factor, and the power of that width.
_OTHER_WEIGHTS = {
    "tv": (0.15, 1),
    "l1": (1.0, 0),
    "total_variation": (0.15, 1),
    "huber_variation": (0.15, 1),
    "generalised_variation": (0.15, 1),
    "hessian": (0.02, 2),
    "wavelet_sparsity": (0.15, 1),
}
# The measured peaks of runs in 3-D, rounded up: of the defaults when compiled and when not, of some
# names, and of all the rest.
_COMPILED_BYTES, _PLAIN_BYTES = 110, 210
_BYTES, _OTHER_BYTES = {"generalised_variation": 1100}, 300
_NARROWEST = 3.0  # In voxels: a narrower PSF counts as this wide.
# Slopes that rise by less than this share of the peak over the PSF's width are no edges.
_GENTLE = 0.1


@dataclass(frozen=True, eq=False)
class Penalty:
    """A regulariser's terms.

    Attributes
    ----------
    steps
        If they are known: those of the data, of these terms, and of positivity.
    settled
        The picture is done once the last third of the iterations changed it by this share.
    """

    terms: list[Term]
    steps: tuple[float, ...] | None = None
    settled: float = _SETTLED


def bytes_a_voxel(regulariser: str | Regulariser | None, voxels: int, *, checked: bool) -> int:
    """Return the memory that a run takes for each voxel of its canvas."""
    if regulariser in (None, FINE, SOLID) and not checked:
        return _COMPILED_BYTES if voxels >= SMALLEST_COMPILED else _PLAIN_BYTES
    return _BYTES.get(regulariser, _OTHER_BYTES) if isinstance(regulariser, str) else _OTHER_BYTES


def default_name(sample: Character) -> str:
    """Return the regulariser that suits a sample."""
    return SOLID if sample.sharpness < _SOLID_BELOW else FINE


def default_weight(regulariser: str | Regulariser, canvas: Canvas, sample: Character) -> float:
    """Return the weight that suits a sample. A function gets that of total variation."""
    noise = canvas.norm * math.sqrt(sample.dispersion / sample.typical)
    if regulariser == FINE:
        return _FINE_WEIGHT(sample) * sample.roughness
    if regulariser == SOLID:
        return _SOLID_WEIGHT(sample) * noise / math.sqrt(sample.cutoff)
    if regulariser == "smoothness":
        return _FINE_WEIGHT(sample) * sample.roughness / sample.peak
    factor, power = _OTHER_WEIGHTS["tv" if callable(regulariser) else regulariser]
    return float(factor * max(canvas.width[finest_axis(canvas.grid)], _NARROWEST) ** power * noise)


def penalty_of(
    regulariser: str | Regulariser, weight: float, canvas: Canvas, pilot: Pilot
) -> Penalty:
    """Return the terms of a regulariser on a canvas."""
    grid, sample = canvas.grid, pilot.character
    if regulariser == FINE:
        return _roughness(weight, canvas, pilot)
    if regulariser == SOLID:
        return _edges(weight, canvas, sample)
    if regulariser == "l1":
        return Penalty([Term(pyproximal.L1(weight))])
    if callable(regulariser):
        terms = regulariser(grid, weight)
        return Penalty(list(terms) if isinstance(terms, Iterable) else [terms])
    options: dict = {"spacing": spacing_of(grid), "periodic": True}
    if regulariser == "smoothness":
        options["order"] = 2
    if regulariser == "huber_variation":
        options["threshold"] = _GENTLE * sample.peak / max(canvas.width[finest_axis(grid)], 1)
    make = getattr(regularisers, "total_variation" if regulariser == "tv" else regulariser)
    return Penalty(make(grid.shape, weight, **options))


def _steps(laws: tuple[_Law, ...], canvas: Canvas, sample: Character) -> tuple[float, float, float]:
    data, ratio, size = (law(sample) for law in laws)
    return data * sample.typical, data * sample.typical / (ratio * canvas.norm**2), size


def _roughness(weight: float, canvas: Canvas, pilot: Pilot) -> Penalty:
    """``weight Σ (Δx)² / 2x``, and a small charge for light where the pilot shows none."""
    sample, grid = pilot.character, canvas.grid
    data_step, step, size = _steps(_FINE_STEPS, canvas, sample)
    slope = np.maximum(pilot.sources, 0)
    slope *= 1 / (_FINE_SIGNAL(sample) * sample.noise)
    np.square(slope, out=slope)
    slope += 1
    noise = canvas.norm * math.sqrt(sample.dispersion / sample.count)
    np.divide(min(_FINE_SLOPE(sample) * noise, _STEEPEST), slope, out=slope)
    factor = size / sample.cutoff
    both = Laplacian(grid.shape, spacing_of(grid), factor=factor, stacked=True, dtype=canvas.dtype)
    term = Term(Roughness(weight / factor**2, slope), both)
    focus = min((canvas.norm / abs(canvas.transfer.flat[0])) ** 2 / _CONFOCAL, 1.0)
    return Penalty([term], (data_step, step), _FINE_SETTLED(sample) * focus**_BY_FOCUS)


def _edges(weight: float, canvas: Canvas, sample: Character) -> Penalty:
    """``weight Σ ‖∇x‖``, and a quadratic on the Laplacian that keeps it from making stairs."""
    shape, spacing = canvas.grid.shape, spacing_of(canvas.grid)
    data_step, step, size = _steps(_SOLID_STEPS, canvas, sample)
    smoothness = _SOLID_SMOOTHNESS(sample) * sample.roughness / sample.peak
    smoothness *= weight / default_weight(SOLID, canvas, sample)
    gradient = Differences(shape, spacing=spacing, periodic=True, dtype=canvas.dtype)
    terms = [
        Term(pyproximal.L21(len(shape), weight), gradient),
        Term(pyproximal.L2(sigma=smoothness), Laplacian(shape, spacing, dtype=canvas.dtype)),
    ]
    steps = data_step, step * sample.cutoff / size**2, 1 / smoothness, step
    return Penalty(terms, steps, _SOLID_SETTLED(sample))


def checked_regulariser(
    regulariser: str | Regulariser, executor: Executor | None
) -> str | Regulariser:
    """Return a name that is known, or a function that can run."""
    if not callable(regulariser):
        return one_of("regulariser", regulariser, NAMES)
    if isinstance(regulariser, pyproximal.ProxOperator):
        raise InputError(
            "regulariser must be a function (grid, weight) that returns a Term, not a functional"
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(regulariser)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                "regulariser cannot be sent to other processes: define it at a module's top level"
            ) from error
    return regulariser
