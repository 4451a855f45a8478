"""Solve an image tile by tile, and put the pieces together."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np

from splitpsf._checks import Array, working_type
from splitpsf._progress import Progress
from splitpsf.batch import ordered_map
from splitpsf.deconvolution.halo import Halo
from splitpsf.deconvolution.observation import Observation
from splitpsf.deconvolution.patch import Patch, patch_bytes
from splitpsf.deconvolution.split_kernel import SplitKernel
from splitpsf.deconvolution.tiles import Tile, plan_tiles

# In radii of the core. A source is tied to the counts within one, and through them to others.
_OVERLAP = 1.5

Tick = Callable[[int], None]
Minimise = Callable[[Patch, Tick | None], tuple[Array, bool]]


class Mosaic:
    """The tiles that cover an image within a memory budget, overlapping by the PSF's core."""

    def __init__(self, seen: Observation, kernel: SplitKernel, memory: float) -> None:
        self.seen, self.kernel = seen, kernel
        cost = partial(patch_bytes, radius=kernel.radius)
        overlap = np.ceil(_OVERLAP * kernel.radius).astype(int).tolist()
        self.tiles = plan_tiles(kernel.grid.shape, overlap, cost=cost, memory=memory)

    def solve(
        self, minimise: Minimise, halo: Halo, executor: Executor | None, progress: Progress
    ) -> tuple[Array, list[bool]]:
        """Return the sources of the whole image, and whether each tile converged."""
        seen, kernel, total = self.seen, self.kernel, len(self.tiles)
        x = np.empty(kernel.grid.shape, working_type(seen.counts))
        verdicts: list[bool] = []

        def data(tile: Tile) -> tuple[Array, Array]:
            light = seen.background[tile.window] + halo.on(tile.window)
            return seen.window(tile.window), light

        def tick(iteration: int) -> None:
            # The number of iterations is not known ahead; a few hundred are usual.
            share = (len(verdicts) + iteration / (iteration + 100)) / total
            progress(f"tile {len(verdicts) + 1} of {total}, iteration {iteration}", share)

        executor = executor if total > 1 else None
        patch_of = partial(Patch, kernel=kernel.core, voxel_size=kernel.grid.voxel_size)
        work = partial(_solve_tile, minimise, patch_of, tick if executor is None else None)
        answers = ordered_map(work, map(data, self.tiles), executor)
        for tile, (sources, converged) in zip(self.tiles, answers):
            x[tile.core] = sources[tile.kept]
            verdicts.append(converged)
            progress(f"tile {len(verdicts)} of {total}", len(verdicts) / total)
        return x, verdicts


def _solve_tile(
    minimise: Minimise, patch_of: Callable[..., Patch], tick: Tick | None, data: tuple[Array, Array]
) -> tuple[Array, bool]:
    patch = patch_of(*data)
    sources, converged = minimise(patch, tick)
    return sources[patch.image], converged
