"""``splitpsf info``."""

import json
from typing import Annotated

from typer import Option

from splitpsf.cli import options
from splitpsf.cli.console import say, times, warn
from splitpsf.errors import InputError


def info(
    path: options.StackPath,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    voxel_size: options.VoxelSize = None,
    channel: options.Channel = None,
    time: options.Time = None,
    series: options.Series = None,
    quiet: Annotated[bool, Option("--quiet", help="Leave out where values come from.")] = False,
) -> None:
    """Show what is read from a file, and where each value comes from."""
    from splitpsf.io import inspect_stack

    found = inspect_stack(path, channel=channel, series=series, voxel_size=voxel_size)
    if time is not None and time >= found.times:
        raise InputError(f"{path} has {found.times} time point(s): --time must be less than that")
    if as_json:
        print(json.dumps(found.to_dict(), indent=2))
        return

    def listed(count: int, names: tuple[str, ...]) -> str:
        return (
            f"{count}: " + ", ".join(f"{i} {name!r}" for i, name in enumerate(names))
            if count > 1 and any(names)
            else str(count)
        )

    shown = {
        "format": f"{found.format}, {found.dtype}",
        "shape": f"{times(found.shape, 'd')} (z, y, x)",
        "voxel_size": f"{times(found.voxel_size, '.6g')} µm",
        "channels": listed(found.channels, found.channel_names),
        "times": found.times,
        "series": listed(found.series, found.series_names),
        "wavelength": found.wavelength and f"{found.wavelength:g} µm",
        "numerical_aperture": found.numerical_aperture,
        "refractive_index": found.refractive_index,
        "modality": found.modality,
        "significant_bits": found.significant_bits,
    }
    for key, value in shown.items():
        source = f"  [{found.sources[key]}]" if key in found.sources and not quiet else ""
        say(f"{key.replace('_', ' '):19} {'not stated' if value is None else value}{source}")
    if any(size is None and length > 1 for size, length in zip(found.voxel_size, found.shape)):
        say("\nOther commands need --voxel-size Z Y X, in µm, for this file.", quiet=quiet)
    warn(*found.notes)
