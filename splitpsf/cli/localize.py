"""``splitpsf localize``."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import say, warn
from splitpsf.cli.inputs import about, check_files, read_model, squeezed

if TYPE_CHECKING:
    from splitpsf.io import PSFFile, StackInfo


def localize(
    path: options.StackPath,
    psf: options.Model,
    output: options.File,
    threshold: Annotated[
        float, Option(min=0, help="How many standard deviations a spot must stand over the noise.")
    ] = 6.0,
    planes: Annotated[
        bool,
        Option("--planes", help="Take each plane as a frame, even if the file calls that axis z."),
    ] = False,
    optimiser: Annotated[
        Literal["newton", "cma"], Option(help="The paper's CMA-ES is far slower.")
    ] = "newton",
    voxel_size: options.VoxelSize = None,
    offset: options.Offset = None,
    gain: options.Gain = None,
    background: options.Background = None,
    channel: options.Channel = None,
    time: options.Time = None,
    series: options.Series = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Find and fit the emitters in each frame, and write a ThunderSTORM table."""
    check_files([output], [path, psf], overwrite=overwrite)
    from splitpsf import io
    from splitpsf.batch import open_executor
    from splitpsf.camera.frames import frame_counts
    from splitpsf.localisation.pipeline import Emitters, localize_frames

    model = read_model(psf)
    choice = {"channel": channel, "series": series, "voxel_size": voxel_size}
    frames, total, info = _frames(path, model, time, planes, choice)
    size, bits = info.require_voxel_size()[-model.psf.ndim :], info.significant_bits
    with about(path):
        images, camera = (squeezed(frame, model.psf.ndim) for frame in frames), model.camera
        counts = frame_counts(
            images, offset=offset, gain=gain, significant_bits=bits, fallback=camera
        )
    search = partial(localize_frames, threshold=threshold, optimiser=optimiser, seed=seed)
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
    ):

        def found() -> Iterator[Emitters]:
            level = counts.noise.level(background)
            each = search(counts.frames, model.psf, size, executor=executor, background=level)
            for done, emitters in enumerate(each, start=1):
                progress(f"frame {done} of {total}", done / total)
                yield replace(emitters, background=counts.noise.photons(emitters.background))

        rows, failed = io.write_localisations(
            output, found(), size, first_frame=(time or 0) + 1, overwrite=overwrite
        )
    # Remarks on z are moot once the planes are frames.
    warn(*(n for n in info.notes if not (planes and re.search(r"\bz\b", n))), *counts.notes)
    if info.z_assumed and not planes:
        warn("If these planes are the frames of a movie, give --planes.")
    if failed:
        warn(f"{failed} fit(s) failed, and are left out of the table.")
    say(f"Wrote {output}: {rows} emitter(s) in {total} frame(s)", quiet=quiet)


def _frames(
    path: Path, model: "PSFFile", time: int | None, planes: bool, choice: dict[str, Any]
) -> tuple[Iterator[Any], int, "StackInfo"]:
    """Return the frames, their number, and their header."""
    from splitpsf.io import inspect_stack, read_frames, read_stack

    info = inspect_stack(path, **choice)
    frames, total = read_frames(path, **choice), info.times
    if time is not None:
        frames, total = iter([read_stack(path, time=time, **choice).data]), 1
    if planes:
        frames, total = (plane[None] for frame in frames for plane in frame), total * info.shape[0]
    if planes or info.shape[0] == 1:
        # A plane has no thickness of its own, and photons are defined by the calibration's.
        depth = info.voxel_size[0] if model.voxel_size is None else float(model.voxel_size[0])
        info = replace(info, shape=(1, *info.shape[1:]), voxel_size=(depth, *info.voxel_size[1:]))
    return frames, total, info
