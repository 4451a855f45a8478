"""``splitpsf tradeoff``."""

from typing import Annotated

from typer import Context, Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.calibrate import calibrated
from splitpsf.cli.console import say, warn
from splitpsf.cli.inputs import about, check_files, read_bead_stacks
from splitpsf.report import TRADEOFF_FILES


def tradeoff(
    context: Context,
    paths: options.StackPaths,
    output: options.Folder,
    divisor: Annotated[
        list[float] | None,
        Option(help="Kernels are the fitted Gaussian over this (3). Give two for a grid."),
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, help="Penalties for each size: by default 20, or 8 in a grid.")
    ] = None,
    penalty: Annotated[
        float | None, Option(help="The lowest penalty. Derived from the noise if not given.")
    ] = None,
    kernels: options.Kernels = None,
    bead_diameter: options.Diameter = 0.0,
    window: options.Window = None,
    keep: options.Keep = None,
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
    """Trace accuracy against kernel count for both methods, as a table and a plot."""
    files = [output / name for name in TRADEOFF_FILES]
    check_files(files, paths, overwrite=overwrite)
    stacks, size, notes = read_bead_stacks(
        paths, channel=channel, time=time, series=series, voxel_size=voxel_size
    )
    from splitpsf._checks import positive
    from splitpsf.batch import open_executor
    from splitpsf.calibration.paper import frontier
    from splitpsf.optics import Gaussian
    from splitpsf.report import save_tradeoff

    divisors = positive("--divisor", divisor or [3.0])
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
        about(*paths),
    ):
        result = calibrated(stacks, size, context.params, executor=executor, progress=progress)
        points = frontier.tradeoff(
            result.gaussian.beads,
            Gaussian(result.gaussian.psf.sigmas[0]),
            divisors=divisors,
            steps=steps or (20 if len(divisors) == 1 else 8),
            penalty=penalty,
            executor=executor,
            progress=progress,
        )
    save_tradeoff(output, result, points, overwrite=overwrite)
    warn(*notes, *result.notes)
    say(f"Table  {files[0]}\nPlot   {files[1]}", quiet=quiet)
