"""``splitpsf deconvolve``."""

from typing import Annotated, Literal

from typer import Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import say, warn
from splitpsf.cli.inputs import about, check_files, read_model, squeezed


def deconvolve(
    path: options.StackPath,
    psf: options.Model,
    output: options.File,
    regulariser: Annotated[
        Literal["tv", "l1"], Option(help="Total variation for extended objects, L1 for spots.")
    ] = "tv",
    weight: Annotated[
        float | None,
        Option(min=0, help="The regulariser's weight. Derived from the noise if not given."),
    ] = None,
    memory: Annotated[
        float, Option(min=0, help="In GB for each worker. A larger problem is cut into tiles.")
    ] = 2.0,
    voxel_size: options.VoxelSize = None,
    offset: options.Offset = None,
    gain: options.Gain = None,
    background: options.Background = None,
    channel: options.Channel = None,
    time: options.Time = None,
    series: options.Series = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    seed: options.IdleSeed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Deconvolve an image, and write the photons of its sources as a float32 TIFF."""
    check_files([output], [path, psf], overwrite=overwrite)
    from splitpsf.batch import open_executor
    from splitpsf.camera.counts import to_counts
    from splitpsf.deconvolution import pipeline
    from splitpsf.io import read_stack, write_image

    model = read_model(psf).psf
    stack = read_stack(path, channel=channel, time=time, series=series, voxel_size=voxel_size)
    size = stack.require_voxel_size()
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
        about(path),
    ):
        grey, bits = squeezed(stack.data, model.ndim), stack.info.significant_bits
        counts = to_counts(grey, offset=offset, gain=gain, significant_bits=bits)
        result = pipeline.deconvolve(
            counts.photons(dtype="float32"),
            model,
            size[-model.ndim :],
            background=counts.noise.level(background),
            regulariser=regulariser,
            weight=weight,
            mask=~counts.valid,
            memory=1e9 * memory,
            executor=executor,
            progress=progress,
        )
    write_image(output, result.x, size, overwrite=overwrite)
    warn(*stack.info.notes, *counts.notes)
    say(f"Wrote {output} (weight {result.weight:.3g}, {result.tiles} tile(s))", quiet=quiet)
