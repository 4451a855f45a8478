"""Poisson deconvolution of images, tile by tile, with a regulariser that can be swapped."""

import math
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, Shape, positive_number, whole_number, working_type
from splitpsf._progress import Progress, silent
from splitpsf._threads import one_thread
from splitpsf.batch import ordered_map
from splitpsf.deconvolution.canvas import Canvas, canvas_for, margins, padded_shape
from splitpsf.deconvolution.observation import Observation, Window
from splitpsf.deconvolution.regularisers import Regulariser, bytes_a_voxel, checked_regulariser
from splitpsf.deconvolution.restore import Restored, Settings, Tick, chosen, restore
from splitpsf.deconvolution.tiles import Tile, plan_tiles
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.optics import PSF, Grid, VaryingMixture

# For a tighter tolerance the engine works in float64, and the operators must be as exact.
_SINGLE_TOLERANCE = 1e-5
_MOST_ITERATIONS = 2000
_USUAL_ITERATIONS = 20  # Only the progress bar needs it.


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """What ``deconvolve`` found.

    Attributes
    ----------
    x
        The photons of the source in each voxel, as the PSF counts them, without the background.
    regulariser, weight, background
        As given, or as derived from the counts.
    converged
        Whether every tile settled, or met the tolerance if there was one.
    tiles, iterations
        How many tiles there were, and the most iterations that one took.
    """

    x: Array = field(repr=False)
    weight: float
    background: Array | float = field(repr=False)
    converged: bool
    tiles: int
    regulariser: str | Regulariser = "tv"
    iterations: int = 0


def deconvolve(
    counts: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    background: ArrayLike | None = None,
    regulariser: str | Regulariser | None = None,
    weight: float | None = None,
    mask: ArrayLike | None = None,
    tol: float | None = None,
    max_iterations: int = _MOST_ITERATIONS,
    memory: float = 2e9,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Deconvolution:
    """Minimise ``deviance(counts, background + psf ∗ x) + regulariser(x)`` over ``x ≥ 0``.

    Sources just outside the image are unknowns too, so nothing wraps around or rings at the edges.

    Parameters
    ----------
    counts
        Detected photons, of 1 to 3 axes.
    psf, voxel_size
        In µm. The PSF is sampled and scaled as ``psf_blur`` describes.
    background
        A number or an array. By default it is the level of the darkest regions, or 0 if the sample
        fills the field.
    regulariser
        By default the sample decides between ``"roughness"`` and ``"edges"``, but a weight alone
        means ``"tv"``. It may also be ``"l1"``, a name in ``splitpsf.regularisers``, or a function
        ``(grid, weight)`` that returns one or more terms. The grid is a padded tile; periodic
        operators on it keep the x-step exact and fast.
    weight
        By default it follows from the counts. A function gets the default of ``"tv"``.
    mask
        True at the voxels to ignore.
    tol, max_iterations
        As in ``solve``, for each tile. Without ``tol``, a run stops when its picture has settled.
    memory
        The bytes that one tile may take, besides the image and the result. A larger image is
        cut into overlapping tiles.
    executor
        Runs the tiles. The result does not depend on it.
    """
    seen = Observation(counts, background, mask)
    settings = checked_settings(regulariser, weight, tol, max_iterations, executor)
    plan = Plan(psf, Grid(seen.counts.shape, voxel_size), settings, memory)
    lone = len(plan.tiles) == 1
    [result] = deconvolved([(0, seen)], [plan], None if lone else executor, progress)
    return result


def deconvolve_frames(
    frames: Iterable[ArrayLike],
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    background: ArrayLike | None = None,
    regulariser: str | Regulariser | None = None,
    weight: float | None = None,
    mask: ArrayLike | None = None,
    tol: float | None = None,
    max_iterations: int = _MOST_ITERATIONS,
    memory: float = 2e9,
    executor: Executor | None = None,
) -> Iterator[Deconvolution]:
    """Yield the ``deconvolve`` of each frame, reading few ahead. They share the blur.

    The first frame that shows any light decides the default regulariser for all.
    """
    settings = checked_settings(regulariser, weight, tol, max_iterations, executor)

    def results() -> Iterator[Deconvolution]:
        images = (Observation(frame, background, mask) for frame in frames)
        for first in images:
            plan = Plan(psf, Grid(first.counts.shape, voxel_size), settings, memory)
            stream = ((0, each) for each in chain([first], images))
            yield from deconvolved(stream, [plan], executor, total=math.inf)

    return results()


def checked_settings(
    regulariser: str | Regulariser | None,
    weight: float | None,
    tol: float | None,
    max_iterations: int = _MOST_ITERATIONS,
    executor: Executor | None = None,
) -> Settings:
    """Return the settings, if they are valid."""
    if regulariser is None and weight is not None:
        regulariser = "tv"
    return Settings(
        None if regulariser is None else checked_regulariser(regulariser, executor),
        None if weight is None else positive_number("weight", weight),
        None if tol is None else positive_number("tol", tol),
        whole_number("max_iterations", max_iterations),
    )


class Plan:
    """The tiles and the canvas for images of one shape and one PSF."""

    def __init__(self, psf: PSF, grid: Grid, settings: Settings, memory: float) -> None:
        margin, width = margins(psf, grid)
        if isinstance(psf, VaryingMixture):
            psf.check_covers(grid)
        double = settings.tol is not None and settings.tol < _SINGLE_TOLERANCE

        def cost(shape: Shape) -> float:
            voxels, checked = math.prod(padded_shape(shape, margin)), settings.tol is not None
            each = bytes_a_voxel(settings.regulariser, voxels, checked=checked)
            return each * voxels * (1 + double)

        budget = positive_number("memory", memory)
        self.shape, self.settings = grid.shape, settings
        self.tiles = plan_tiles(grid.shape, margin.tolist(), cost=cost, memory=budget)
        window = Grid([span.stop - span.start for span in self.tiles[0].window], grid.voxel_size)
        self.canvas = canvas_for(psf, window, margin, width, np.float64 if double else np.float32)

    def settings_for(self, seen: Observation, *, more_follow: bool) -> Settings:
        """Choose here what tiles or frames must agree on, by the tile with the most light."""
        if seen.counts.shape != self.shape:
            raise InputError(
                f"a frame has shape {seen.counts.shape}, but the first had {self.shape}"
            )
        if len(self.tiles) == 1 and (self.settings.regulariser is not None or not more_follow):
            return self.settings
        box = max((tile.window for tile in self.tiles), key=seen.light_in)
        # A worker has one thread, and the result must not depend on who computes it.
        with one_thread():
            found = chosen(self.canvas, seen.window(box), self.settings)[0]
        if found.character is not None and found.character.typical > found.character.count:
            self.settings = replace(self.settings, regulariser=found.regulariser)
        return found


def deconvolved(
    images: Iterable[tuple[int, Observation]],
    plans: Sequence[Plan],
    executor: Executor | None,
    progress: Progress = silent,
    total: float = 1,
) -> Iterator[Deconvolution]:
    """Yield the result for each image, which comes with the number of its plan.

    ``total`` is the number of images. Tiles of all of them run side by side.
    """
    waiting: deque[tuple[Observation, list[Tile]]] = deque()
    done, last = 0.0, ""

    def jobs() -> Iterator[tuple[int, Window, Settings]]:
        for number, seen in images:
            plan = plans[number]
            settings = plan.settings_for(seen, more_follow=total > len(plans))
            waiting.append((seen, plan.tiles))
            yield from ((number, seen.window(tile.window), settings) for tile in plan.tiles)

    def tick(iteration: int) -> None:
        share = iteration / (iteration + _USUAL_ITERATIONS) / len(waiting[0][1])
        progress(f"{last}iteration {iteration}", (done + share) / total)

    work = partial(_work, [plan.canvas for plan in plans], tick if executor is None else None)
    answers = ordered_map(work, jobs(), executor)
    for first in answers:
        seen, tiles = waiting[0]
        x, verdicts = np.zeros(seen.counts.shape, working_type(seen.counts)), []
        for tile, piece in zip(tiles, chain([first], answers)):
            tile.add(piece.x, x)
            verdicts.append((piece.converged, piece.iterations))
            done += 1 / len(tiles)
            last = f"{done / total:.0%} done, "
            progress(last[:-2], done / total)
        waiting.popleft()
        yield _result(x, seen, first.settings, verdicts)


def _work(
    canvases: Sequence[Canvas], tick: Tick | None, job: tuple[int, Window, Settings]
) -> Restored:
    number, window, settings = job
    return restore(canvases[number], window, settings, tick)


def _result(
    x: Array, seen: Observation, settings: Any, verdicts: list[tuple[bool, int]]
) -> Deconvolution:
    settled, iterations = zip(*verdicts)
    if not all(settled):
        warnings.warn(
            f"the deconvolution has not converged after {settings.max_iterations} iterations: "
            "allow more iterations, or give a larger tolerance or weight",
            ConvergenceWarning,
            stacklevel=4,
        )
    level = seen.level.copy() if seen.level.ndim else float(seen.level)
    choice = settings.regulariser, max(iterations)
    return Deconvolution(x, settings.weight, level, all(settled), len(verdicts), *choice)
