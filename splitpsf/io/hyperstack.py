"""Times and channels out, as one ImageJ hyperstack."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import tifffile

from splitpsf._checks import Array
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.image import resolution


def write_hyperstack(
    path: PathLike,
    volumes: Iterable[Array],
    shape: tuple[int, ...],
    voxel_size: Sequence[float],
    *,
    overwrite: bool = False,
) -> None:
    """Stream float32 volumes, each time's channels in turn, to a file of shape (t, c, z, y, x)."""
    times, channels, depth, *plane = shape
    stream = iter(volumes)

    def planes() -> Iterator[Array]:
        for _ in range(times):
            now = [each.reshape(depth, *plane, 1) for each in itertools.islice(stream, channels)]
            for z in range(depth):
                yield from (each[z] for each in now)
            del now

    with staged_outputs([path], overwrite=overwrite) as (temporary,), warnings.catch_warnings():
        # Beyond 4 GB only the first plane gets a header, which is ImageJ's own way.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            temporary,
            planes(),
            shape=(times, depth, channels, *plane, 1),
            dtype=np.float32,
            imagej=True,
            photometric="minisblack",
            resolution=(resolution(voxel_size[2]), resolution(voxel_size[1])),
            metadata={"axes": "TZCYXS", "unit": "um", "spacing": float(voxel_size[0])},
        )
