"""``splitpsf calibrate``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import command_line, say, times, warn
from splitpsf.cli.inputs import about, check_files, read_bead_stacks, stated_optics
from splitpsf.report import CALIBRATION_FILES

if TYPE_CHECKING:
    from splitpsf.calibration.pipeline import Calibration
    from splitpsf.io import Stack


def calibrate(
    context: Context,
    paths: options.StackPaths,
    output: options.Folder,
    method: Annotated[
        Literal["refined", "paper"], Option(help="Free kernels, or the paper's on the pixel grid.")
    ] = "refined",
    kernels: options.Kernels = None,
    penalty: Annotated[
        float | None, Option(help="The L1 penalty. Derived from the noise if not given.")
    ] = None,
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
    wavelength: options.Wavelength = None,
    numerical_aperture: options.Aperture = None,
    refractive_index: options.Index = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    seed: options.IdleSeed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a PSF to stacks of beads, and write it with a report."""
    check_files([output / name for name in CALIBRATION_FILES], paths, overwrite=overwrite)
    stacks, size, notes = read_bead_stacks(
        paths, channel=channel, time=time, series=series, voxel_size=voxel_size
    )
    from splitpsf.batch import open_executor

    optics = stated_optics(stacks[0].info, wavelength, numerical_aperture, refractive_index)
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
    ):
        with about(*paths):
            settings = {"method": method, "penalty": penalty, "progress": progress}
            result = calibrated(stacks, size, context.params, executor=executor, **settings)
        doubts = [] if optics is None else optics.contradictions(result.fwhm)
        result = result.with_notes(*doubts, *notes, *result.notes)
        progress("writing the report", 0.95)
        from splitpsf.report import save_calibration

        names = [path.resolve().name for path in paths]
        names = names if len(set(names)) == len(names) else list(map(str, paths))
        about_run: dict[str, Any] = {"optics": optics, "command": command_line(context.obj)}
        save_calibration(output, result, names=names, overwrite=overwrite, **about_run)
    summarise(result, output, quiet=quiet)


def calibrated(
    stacks: list["Stack"], size: options.Triple, flags: dict[str, Any], **settings: Any
) -> "Calibration":
    """Calibrate with the flags that this command and ``tradeoff`` share."""
    from splitpsf.calibration.pipeline import calibrate

    shared = "kernels", "offset", "gain", "background", "bead_diameter", "window", "keep"
    settings |= {name: flags[name] for name in shared if flags[name] is not None}
    bits, assumed = stacks[0].info.significant_bits, any(each.info.z_assumed for each in stacks)
    arrays = [stack.data for stack in stacks]
    return calibrate(arrays, size, significant_bits=bits, z_assumed=assumed, **settings)


def summarise(result: "Calibration", folder: Path, *, quiet: bool) -> None:
    """Print the warnings and the main figures."""
    warn(*result.notes)
    camera, axes = result.camera, ", ".join("zyx"[-result.psf.ndim :])
    rejected = Counter(candidate.reason for candidate in result.candidates if candidate.reason)
    reasons = ", ".join(f"{count} {reason}" for reason, count in rejected.most_common())
    reasons = reasons and f" (rejected: {reasons})"
    say(
        f"FWHM    {times(1000 * result.fwhm, '.0f')} nm ({axes})\n"
        f"Beads   {len(result.used)} used of {len(result.candidates)}{reasons}\n"
        f"Camera  offset {camera.offset:.5g}, gain {camera.gain:.3g}\n"
        f"Model   {len(result.psf)} kernels, reduced deviance {result.reduced_deviance:.3f}\n"
        f"Report  {folder / 'report.html'}",
        quiet=quiet,
    )
