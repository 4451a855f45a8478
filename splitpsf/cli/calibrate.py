"""``splitpsf calibrate``."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from splitpsf._progress import Progress, progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import command_line, say, times, warn
from splitpsf.cli.inputs import about, check_files, read_bead_stacks, stated_optics
from splitpsf.errors import InputError

if TYPE_CHECKING:
    from splitpsf.calibration.result import Calibration
    from splitpsf.io import Stack
    from splitpsf.report import Optics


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
    all_channels: Annotated[
        bool, Option("--all-channels", help="Calibrate each channel, and measure their shifts.")
    ] = False,
    varying: Annotated[
        bool, Option("--varying", help="Let the PSF change across the field.")
    ] = False,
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
    from splitpsf import report

    channels = _channels(paths, context.params) if all_channels else [channel]
    files = report.channel_files(len(channels)) if all_channels else report.CALIBRATION_FILES
    check_files([output / name for name in files], paths, overwrite=overwrite)
    names = [path.resolve().name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    run: dict[str, Any] = {"names": names, "command": command_line(context.obj)}
    from splitpsf.batch import open_executor

    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
    ):
        settings = {"method": method, "penalty": penalty, "varying": varying, "executor": executor}
        each = (_one_channel(paths, c, context.params, progress, settings) for c in channels)
        results, optics = zip(*each)
        progress("writing the report", 0.95)
        if all_channels:
            report.save_channels(output, results, optics=optics, overwrite=overwrite, **run)
        else:
            report.save_calibration(output, *results, optics=optics[0], overwrite=overwrite, **run)
    if all_channels:
        _summarise_channels(results, output, quiet=quiet)
    else:
        summarise(results[0], output, quiet=quiet)


def _channels(paths: list[Path], flags: dict[str, Any]) -> list[int | None]:
    """Return the channels that every stack has."""
    from splitpsf.io import inspect_stack

    for name in ("channel", "wavelength"):
        if flags[name] is not None:
            raise InputError(f"--{name} is for one channel: leave it out, or --all-channels")
    counts = [inspect_stack(path, series=flags["series"]).channels for path in paths]
    for path, count in zip(paths, counts):
        if count != counts[0]:
            raise InputError(
                f"{path} has {count} channels, but {paths[0]} has {counts[0]}: calibrate them apart"
            )
    return list(range(counts[0]))


def _one_channel(
    paths: list[Path],
    channel: int | None,
    flags: dict[str, Any],
    progress: Progress,
    settings: dict[str, Any],
) -> tuple["Calibration", "Optics | None"]:
    choices = {name: flags[name] for name in ("time", "series", "voxel_size")}
    stacks, size, notes = read_bead_stacks(paths, channel=channel, **choices)
    given = (flags[name] for name in ("wavelength", "numerical_aperture", "refractive_index"))
    optics = stated_optics(stacks[0].info, *given)
    label = f"channel {channel}: " if flags["all_channels"] else ""

    def labelled(stage: str, share: float) -> None:
        progress(label + stage, share)

    with about(*paths, part=label):
        result = calibrated(stacks, size, flags, progress=labelled, **settings)
    doubts = [] if optics is None else optics.contradictions(result.fwhm)
    return result.with_notes(*doubts, *notes, *result.notes), optics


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
    from splitpsf.optics import VaryingMixture

    warn(*result.notes)
    camera, axes = result.camera, ", ".join("zyx"[-result.psf.ndim :])
    rejected = Counter(candidate.reason for candidate in result.candidates if candidate.reason)
    reasons = ", ".join(f"{count} {reason}" for reason, count in rejected.most_common())
    reasons = reasons and f" (rejected: {reasons})"
    trust = "NOT TO BE TRUSTED: see the first warning\n" if result.distrust else ""
    field = ""
    if isinstance(result.psf, VaryingMixture):
        field = f"Field   varies between {times(result.psf.node_weights.shape[:2], 'd')} nodes\n"
    say(
        f"{trust}FWHM    {times(1000 * result.fwhm, '.0f')} nm ({axes})\n"
        f"Beads   {len(result.used)} used of {len(result.candidates)}{reasons}\n"
        f"Camera  offset {camera.offset:.5g}, gain {camera.gain:.3g}\n"
        f"Model   {len(result.psf)} kernels, reduced deviance {result.reduced_deviance:.3f}, "
        f"error about {result.error:.0%}\n"
        f"{field}Report  {folder / 'report.html'}",
        quiet=quiet,
    )


def _summarise_channels(results: Sequence["Calibration"], folder: Path, *, quiet: bool) -> None:
    from splitpsf.calibration.channels import chromatic_shifts
    from splitpsf.report.channels import channel_notes

    shifts, axes = chromatic_shifts(results), ", ".join("zyx"[-results[0].psf.ndim :])
    warn(*channel_notes(results, shifts))
    for index, (result, shift) in enumerate(zip(results, shifts)):
        moved = ", ".join(f"{1000 * each:+.0f}" for each in shift)
        moved = "" if index == 0 else f", shift {'unknown' if 'nan' in moved else moved + ' nm'}"
        trust = "NOT TO BE TRUSTED, " if result.distrust else ""
        widths = times(1000 * result.fwhm, ".0f")
        say(f"Channel {index}  {trust}FWHM {widths} nm ({axes}){moved}", quiet=quiet)
    say(f"Report     {folder / 'report.html'}", quiet=quiet)
