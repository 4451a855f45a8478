"""``splitpsf localize``."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import say, warn
from splitpsf.cli.inputs import about, check_files, read_model, squeezed
from splitpsf.errors import InputError

if TYPE_CHECKING:
    from splitpsf.camera.frames import FrameCounts
    from splitpsf.camera.maps import CameraMaps
    from splitpsf.io import PSFFile, StackInfo
    from splitpsf.localisation.pipeline import Emitters

_PICTURES = (".png", ".pdf", ".svg")


def _map_flag(content: str) -> Any:
    return Option(metavar="IMAGE", help=f"For an sCMOS camera: each pixel's {content}.")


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
    picture: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also draw the emitters, coloured by depth: PNG, PDF or SVG."),
    ] = None,
    voxel_size: options.VoxelSize = None,
    field_origin: options.FieldOrigin = None,
    offset: options.Offset = None,
    gain: options.Gain = None,
    offset_map: Annotated[Path | None, _map_flag("grey value in the dark")] = None,
    gain_map: Annotated[Path | None, _map_flag("grey values per detected photon")] = None,
    variance_map: Annotated[Path | None, _map_flag("variance in the dark, in grey values²")] = None,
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
    files = {"offset": offset_map, "gain": gain_map, "variance": variance_map}
    _check_flags(output, picture, [path, psf], files, {"offset": offset, "gain": gain}, overwrite)
    from splitpsf.batch import open_executor
    from splitpsf.camera.frames import frame_counts
    from splitpsf.localisation.focus import falloff
    from splitpsf.localisation.pipeline import localize_frames

    model, maps = read_model(psf, field_origin), _read_maps(files)
    choice = {"channel": channel, "series": series, "voxel_size": voxel_size}
    frames, total, info = _frames(path, model, time, planes, choice)
    size = info.require_voxel_size()[-model.psf.ndim :]
    with about(path):
        counts = frame_counts(
            (squeezed(frame, model.psf.ndim) for frame in frames),
            offset=offset,
            gain=gain,
            significant_bits=info.significant_bits,
            fallback=model.camera,
            maps=maps,
            falloff=falloff(model.psf, size),
        )
    with open_executor(workers=workers, scheduler=scheduler) as executor:
        found = localize_frames(
            counts.frames,
            model.psf,
            size,
            executor=executor,
            threshold=threshold,
            background=counts.noise.level(background and background / counts.photons_per_count),
            read_variance=counts.read_variance,
            optimiser=optimiser,
            seed=seed,
        )
        found = (_in_photons(emitters, counts) for emitters in found)
        first = (time or 0) + 1
        rows, failed = _write(found, total, first, info, size, output, picture, quiet, overwrite)
    # Remarks on z are moot once the planes are frames.
    warn(*(n for n in info.notes if not (planes and re.search(r"\bz\b", n))), *counts.notes)
    if info.z_assumed and not planes:
        warn("If these planes are the frames of a movie, give --planes.")
    if failed:
        warn(f"{failed} fit(s) failed, and are left out of the table.")
    say(f"Wrote {output}: {rows} emitter(s) in {total} frame(s)", quiet=quiet)
    if not quiet:
        _say_more(model, info, picture)


def _check_flags(
    output: Path,
    picture: Path | None,
    inputs: list[Path],
    maps: dict[str, Path | None],
    numbers: dict[str, float | None],
    overwrite: bool,
) -> None:
    for name, number in numbers.items():
        if number is not None and maps[name] is not None:
            raise InputError(f"--{name} and --{name}-map say the same thing: give one of them")
    if picture is not None and picture.suffix.lower() not in _PICTURES:
        raise InputError(f"--picture {picture} must end in one of {', '.join(_PICTURES)}")
    outputs = [output] if picture is None else [output, picture]
    check_files(outputs, [*inputs, *filter(None, maps.values())], overwrite=overwrite)


def _read_maps(files: dict[str, Path | None]) -> "CameraMaps":
    from splitpsf.camera.maps import CameraMaps
    from splitpsf.io import inspect_stack, read_stack

    maps = {}
    for name, file in files.items():
        if file is not None:
            info = inspect_stack(file)
            if (count := info.shape[0] * info.times * info.channels) > 1:
                raise InputError(f"--{name}-map {file} has {count} planes: give a single image")
            maps[name] = read_stack(file).data[0].astype(float)
    return CameraMaps(**maps)


def _in_photons(found: "Emitters", counts: "FrameCounts") -> "Emitters":
    """Take the read variance off the background, and scale counts to the given gain's photons."""
    factor = counts.photons_per_count
    light = {
        name: factor * values
        for name, values in vars(found).items()
        if "photon" in name and values is not None
    }
    return replace(found, **light, background=factor * counts.noise.photons(found.background))


def _write(
    frames: Iterator["Emitters"],
    total: int,
    first: int,
    info: "StackInfo",
    size: tuple[float, ...],
    output: Path,
    picture: Path | None,
    quiet: bool,
    overwrite: bool,
) -> tuple[int, int]:
    """Write the table and the picture, or neither. Return the rows, and the fits that failed."""
    from splitpsf.io import write_localisations
    from splitpsf.io.atomic import staged_outputs

    with ExitStack() as stack:
        table, drawing, start = output, None, monotonic()
        if picture is not None:
            from splitpsf.report.picture import Picture

            staged = stack.enter_context(staged_outputs([output, picture], overwrite=overwrite))
            (table, picture), drawing = staged, Picture(info.shape, size)
        progress = stack.enter_context(progress_bar(not quiet))

        def watched() -> Iterator["Emitters"]:
            for done, found in enumerate(frames, start=1):
                rate = done / max(monotonic() - start, 1e-3)
                speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
                progress(f"frame {done} of {total}, {speed} frames a second", done / total)
                if drawing is not None:
                    drawing.add(found)
                yield found

        counts = write_localisations(table, watched(), size, first_frame=first, overwrite=overwrite)
        if drawing is not None and picture is not None:
            drawing.save(picture, f"{info.path.name}: {counts[0]:,} emitter(s)")
    return counts


def _say_more(model: "PSFFile", info: "StackInfo", picture: Path | None) -> None:
    from splitpsf.localisation.focus import roundest_depth

    if picture is not None:
        say(f"Wrote {picture}")
    if model.psf.ndim == 3 and info.shape[0] == 1 and (z := roundest_depth(model.psf)) is not None:
        say(f"The spot is roundest at z = {round(1000 * z)} nm.")


def _frames(
    path: Path, model: "PSFFile", time: int | None, planes: bool, choice: dict[str, Any]
) -> tuple[Iterator[Any], int, "StackInfo"]:
    """Return the frames, their number, and their header."""
    from splitpsf.io import inspect_stack, read_frames, read_stack
    from splitpsf.io.planes import read_planes

    info = inspect_stack(path, **choice)
    total = (info.times if time is None else 1) * (info.shape[0] if planes else 1)
    if planes:
        frames = read_planes(path, time=time, **choice)
    elif time is None:
        frames = read_frames(path, **choice)
    else:
        frames = iter([read_stack(path, time=time, **choice).data])
    if planes or info.shape[0] == 1:
        # A plane has no thickness of its own, and photons are defined by the calibration's.
        depth = info.voxel_size[0] if model.voxel_size is None else float(model.voxel_size[0])
        info = replace(info, shape=(1, *info.shape[1:]), voxel_size=(depth, *info.voxel_size[1:]))
    return frames, total, info
