"""The planes of a stack as the frames of a movie."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.io.atomic import PathLike
from splitpsf.io.stack import _OpenStack


def read_planes(
    path: PathLike,
    *,
    time: int | None = None,
    channel: int | None = None,
    series: int | None = None,
    voxel_size: Any = None,
) -> Iterator[Array]:
    """Yield each plane of one time, or of every time in turn, reading one plane at a time."""

    def stream() -> Iterator[Any]:
        with ExitStack() as files:
            source = _OpenStack(files, path, series, voxel_size)
            info, times = source.choose(channel, time, every_time=time is None)
            layout = source.layout
            # With z taken for one more axis of time, these are the planes' numbers in the file.
            axes = [(role, n) for role, n in zip(layout.roles, layout.image.shape) if role in "TZ"]
            numbers = np.arange(info.times * info.shape[0]).reshape([n for _, n in axes])
            numbers = numbers.transpose(np.argsort([role for role, _ in axes], kind="stable"))
            source.layout = replace(layout, roles=layout.roles.replace("Z", "T"))
            yield None
            for number in numbers.reshape(info.times, -1)[list(times)].flat:
                yield source.read(info.channel_index, int(number))

    # Running up to the first yield raises bad input here, and not later in the caller's loop.
    next(planes := stream())
    return planes
