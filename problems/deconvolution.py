"""Poisson deconvolution with a regulariser that can be swapped."""

import math
import pickle
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyproximal
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from splitpsf._checks import (
    Array,
    Shape,
    broadcast,
    grid_shape,
    non_negative,
    one_of,
    positive_number,
    whole_number,
    working_type,
)
from splitpsf._progress import Progress, silent
from splitpsf.batch import ordered_map
from splitpsf.engine import Term, solve
from splitpsf.engine.driver import Iterate
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.functionals.poisson import Poisson, ignored_voxels
from splitpsf.operators import Convolution, Differences
from splitpsf.optics import PSF, Grid
from splitpsf.problems.psf_blur import SplitKernel, check_psf
from splitpsf.problems.tiles import Box, Tile, bin_means, plan_tiles, unbin

__all__ = ["Deconvolution", "deconvolve", "total_variation"]

Regulariser = Callable[[Grid, float], Term | Iterable[Term]]

# Tuned on beads, balls and shells with peaks of 20 to 20,000 counts.
_TV_FACTOR, _L1_FACTOR = 0.15, 1.0
_BYTES_PER_VOXEL = 250
_HALO_TOL, _HALO_ITERATIONS = 1e-3, 2000
_BACKGROUND_VOXELS = 100


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """What ``deconvolve`` found.

    Attributes
    ----------
    x
        The photons of the source in each voxel, as the PSF counts them, without the background.
    weight
        The regulariser's weight, given or derived.
    converged
        Whether every tile met the tolerance.
    tiles
        How many tiles there were.
    """

    x: Array = field(repr=False)
    weight: float
    converged: bool
    tiles: int


class _OpenL21(pyproximal.ProxOperator):
    """The L21 norm of periodic differences, but for those that wrap around.

    Leaving them free unties opposite edges, and keeps the operator diagonal for the FFT.
    """

    def __init__(self, shape: Shape, sigma: float) -> None:
        super().__init__(None, False)
        self.shape, self.sigma = (len(shape), *shape), sigma
        self.seams = [(axis, *[slice(None)] * axis, -1) for axis in range(len(shape))]

    def _inner(self, x: Array) -> tuple[Array, Array]:
        inner = x.reshape(self.shape).copy()
        for seam in self.seams:
            inner[seam] = 0
        return inner, np.sqrt(np.einsum("i...,i...->...", inner, inner))

    def __call__(self, x: Array) -> float:
        return self.sigma * float(self._inner(x)[1].sum(dtype=float))

    def prox(self, x: Array, tau: float) -> Array:
        inner, lengths = self._inner(x)
        inner *= 1 - tau * self.sigma / np.maximum(lengths, tau * self.sigma)
        for seam in self.seams:
            inner[seam] = x.reshape(self.shape)[seam]
        return inner.reshape(x.shape)


def total_variation(grid: Grid, weight: float) -> Term:
    """Return the total variation, isotropic in µm, with the finest voxel side as its unit."""
    spacing = np.divide(grid.voxel_size, min(grid.voxel_size))
    gradient = Differences(grid.shape, spacing=spacing, periodic=True, dtype=np.float32)
    return Term(_OpenL21(grid.shape, weight), gradient)


def _l1(_grid: Grid, weight: float) -> Term:
    return Term(pyproximal.L1(weight))


_REGULARISERS: dict[str, Regulariser] = {"tv": total_variation, "l1": _l1}


@dataclass(frozen=True, eq=False)
class _Job:
    """One problem, with all that a worker needs to solve it. Masked counts are NaN."""

    counts: Array
    background: Array
    kernel: Array
    grid: Grid
    regulariser: Regulariser
    weight: float
    tol: float
    max_iterations: int

    @property
    def image(self) -> Box:
        """Where the counts lie: in the middle of the grid."""
        pairs = zip(self.grid.shape, self.counts.shape)
        return tuple(slice((full - seen) // 2, (full + seen) // 2) for full, seen in pairs)


def _minimise(job: _Job, tick: Callable[[int], None] | None = None) -> tuple[Array, bool]:
    """Return the sources on the job's whole grid, and whether they converged.

    The grid goes on past the image. No count is known there, so the blur may wrap around, which
    makes the x-step exact, and light may come from outside.
    """
    if not (job.counts > job.background).any():
        return np.zeros(job.grid.shape, np.float32), True
    padding = [(span.start, full - span.stop) for span, full in zip(job.image, job.grid.shape)]
    counts = np.pad(job.counts.astype(np.float32), padding, constant_values=np.nan)
    blur = Convolution(job.grid.shape, job.kernel, periodic=True, dtype=np.float32)
    penalty = job.regulariser(job.grid, job.weight)
    terms = [
        Term(Poisson(counts, np.pad(job.background, padding), mask=np.isnan(counts)), blur),
        *(penalty if isinstance(penalty, Iterable) else [penalty]),
        Term(pyproximal.Box(lower=0)),
    ]

    def watch(iterate: Iterate) -> bool:
        if tick is not None:
            tick(iterate.iteration)
        # A worker's warning would not reach the caller, so stop before the engine gives one.
        return iterate.iteration == job.max_iterations

    result = solve(terms, tol=job.tol, max_iterations=job.max_iterations, callback=watch)
    return result.x, result.converged


def _solve_tile(job: _Job, tick: Callable[[int], None] | None = None) -> tuple[Array, bool]:
    sources, converged = _minimise(job, tick)
    return sources[job.image], converged


def deconvolve(
    counts: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    background: ArrayLike | None,
    regulariser: str | Regulariser = "tv",
    weight: float | None = None,
    mask: ArrayLike | None = None,
    tol: float = 2e-3,
    max_iterations: int = 2000,
    memory: float = 2e9,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Deconvolution:
    """Minimise ``deviance(counts, background + psf ∗ x) + regulariser(x)`` over ``x ≥ 0``.

    Sources just outside the image are unknowns too, so nothing wraps around or rings at the
    edges. The light of a long halo, such as a widefield PSF's, is found first, by the same
    problem on a binned image, and then counts as background. Iterations run in float32.

    Parameters
    ----------
    counts
        Detected photons, of 1 to 3 axes.
    psf, voxel_size
        In µm. The PSF is sampled and scaled as ``psf_blur`` describes.
    background
        A number or an array. None takes the level of the darkest regions.
    regulariser
        ``"tv"``, ``"l1"``, or a function ``(grid, weight)`` that returns one or more terms. The
        grid is a padded tile; periodic operators on it keep the x-step exact and fast.
    weight
        By default it is set against the noise. A function gets the default of ``"tv"``.
    mask
        True at the voxels to ignore.
    tol, max_iterations
        As in ``solve``, for each tile. The default is within about 1% of the minimiser.
    memory
        The bytes that one tile may take, besides the image and the result. A larger image is
        cut into overlapping tiles.
    executor
        Runs the tiles. The result does not depend on it.
    """
    image, ignored = _checked_counts(counts, mask)
    grid = Grid(image.shape, voxel_size)
    check_psf(psf, grid)
    penalty = _checked_regulariser(regulariser, executor)
    tol, memory = positive_number("tol", tol), positive_number("memory", memory)
    whole_number("max_iterations", max_iterations)
    level = _lowest_level(image, ignored) if background is None else background
    known = broadcast("background", non_negative("background", level, np.float32), grid.shape)

    kernel = SplitKernel(psf, grid)
    margin = 2 * kernel.radius
    tiles = plan_tiles(
        grid.shape, kernel.radius.tolist(), cost=partial(_bytes, margin), memory=memory
    )
    typical = _typical_count(image, known, ignored)
    if weight is None:
        width = kernel.width[np.argmin(grid.voxel_size)]
        weight = _noise_weight(kernel.core, width, typical, sparse=penalty is _l1)
    weight = positive_number("weight", weight)
    progress("finding the out-of-focus light", 0.0)
    bins, halo = _halo_light(image, known, ignored, kernel, typical, memory)

    def job(tile: Tile) -> _Job:
        seen = image[tile.window].astype(np.float32)
        if ignored is not None:
            seen[ignored[tile.window]] = np.nan
        light = known[tile.window]
        if halo is not None:
            light = light + np.maximum(unbin(halo, bins.tolist(), tile.window), 0)
        padded = Grid(_padded(seen.shape, margin), grid.voxel_size)
        return _Job(seen, light, kernel.core, padded, penalty, weight, tol, max_iterations)

    def tick(iteration: int) -> None:
        # The number of iterations is not known ahead; a few hundred are usual.
        share = (len(verdicts) + iteration / (iteration + 100)) / len(tiles)
        progress(f"tile {len(verdicts) + 1} of {len(tiles)}, iteration {iteration}", share)

    x = np.empty(grid.shape, working_type(image))
    verdicts: list[bool] = []
    executor = executor if len(tiles) > 1 else None
    work = partial(_solve_tile, tick=tick if executor is None else None)
    for tile, (sources, converged) in zip(tiles, ordered_map(work, map(job, tiles), executor)):
        x[tile.core] = sources[tile.kept]
        verdicts.append(converged)
        progress(f"tile {len(verdicts)} of {len(tiles)}", len(verdicts) / len(tiles))
    if not all(verdicts):
        warnings.warn(
            f"the deconvolution has not converged after {max_iterations} iterations in "
            f"{verdicts.count(False)} of {len(tiles)} tiles: raise max_iterations or loosen tol",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Deconvolution(x, weight, all(verdicts), len(tiles))


def _halo_light(
    image: Array,
    background: Array,
    mask: Array | None,
    kernel: SplitKernel,
    typical: float,
    memory: float,
) -> tuple[Array, Array | None]:
    """Return bin sizes, and for each bin the counts a voxel that the PSF's core leaves out.

    This one small problem spans the whole image, so tiles need overlap only by the core.
    """
    bins = np.maximum(kernel.radius // 4, 1)
    if not kernel.has_halo:
        return bins, None
    while (
        _bytes(
            kernel.binned_radius(bins),
            shape := tuple(-(-image.shape[a] // bins[a]) for a in range(image.ndim)),
        )
        > memory
    ):
        bins[np.argmax(shape)] += 1
    (core, halo), volume = kernel.binned(bins), int(bins.prod())
    grid = Grid(_padded(shape, kernel.binned_radius(bins)), bins * kernel.grid.voxel_size)
    counts = volume * bin_means(image, bins.tolist(), mask)
    known = volume * bin_means(background, bins.tolist())
    weight = _noise_weight(core + halo, 1.0, volume * typical, sparse=False)
    job = _Job(
        counts, known, core + halo, grid, total_variation, weight, _HALO_TOL, _HALO_ITERATIONS
    )
    light = Convolution(grid.shape, halo / volume, periodic=True).apply(_minimise(job)[0])
    return bins, light[job.image]


def _padded(shape: Shape, margin: Array) -> Shape:
    return tuple(next_fast_len(int(n + more), real=True) for n, more in zip(shape, margin))


def _bytes(margin: Array, shape: Shape) -> float:
    return _BYTES_PER_VOXEL * math.prod(_padded(shape, margin))


def _noise_weight(kernel: Array, width: float, typical: float, *, sparse: bool) -> float:
    """Return a weight in proportion to the noise of the deviance's gradient, ``‖kernel‖ / √μ``.

    Total variation resists that noise summed over the PSF's width in voxels.
    """
    factor = _L1_FACTOR if sparse else _TV_FACTOR * max(width, 3.0)
    return float(factor * np.linalg.norm(kernel) / math.sqrt(typical))


def _typical_count(image: Array, background: Array, mask: Array | None) -> float:
    """Return the mean count where the sources' light falls, however much of the image is dark."""
    signal = moment = total = number = 0.0
    step = max(1, len(image) // 64)
    for slab in (slice(start, start + step) for start in range(0, len(image), step)):
        valid = ... if mask is None else ~mask[slab]
        counts = image[slab][valid].astype(float).ravel()
        excess = counts - background[slab][valid].ravel()
        # For Poisson counts, n (n − b − 1) has the mean μ (μ − b).
        signal, moment = signal + excess.sum(), moment + counts @ (excess - 1)
        total, number = total + counts.sum(), number + counts.size
    # A signal within the noise of the sum says nothing.
    weighted = moment / signal if signal > 5 * math.sqrt(total) else 0.0
    return max(weighted, total / number) or 1.0


def _lowest_level(image: Array, mask: Array | None) -> float:
    """Return a background that errs low, since one too high erases faint sources."""
    side = math.ceil(
        _BACKGROUND_VOXELS ** (1 / max(np.count_nonzero(np.array(image.shape) > 1), 1))
    )
    bins = [min(side, max(length // 8, 1)) for length in image.shape]
    return float(np.nanpercentile(bin_means(image, bins, mask), 2))


def _checked_counts(counts: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array | None]:
    """Return the counts, not copied, and the voxels to ignore."""
    image = np.asarray(counts) if isinstance(counts, np.ndarray) else non_negative("counts", counts)
    if image.dtype.kind not in "iuf":
        raise InputError(f"counts must be real numbers, not {image.dtype}")
    grid_shape(image.shape, "counts")
    ignored = ignored_voxels(mask, image.shape)
    if np.ma.is_masked(counts):
        own = np.ma.getmaskarray(counts)
        ignored = ignored_voxels(own if ignored is None else own | ignored, image.shape)
    valid = True if ignored is None else ~ignored
    extremes = [image.min(initial=0, where=valid), image.max(initial=0, where=valid)]
    if non_negative("counts", extremes)[1] > 1e15:
        raise InputError(f"counts reaches {extremes[1]:g}, which is no number of photons")
    return image, ignored


def _checked_regulariser(regulariser: str | Regulariser, executor: Executor | None) -> Regulariser:
    if not callable(regulariser):
        return _REGULARISERS[one_of("regulariser", regulariser, _REGULARISERS)]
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
