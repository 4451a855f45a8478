"""``splitpsf deconvolve``."""

from pathlib import Path
from typing import Annotated, Literal, get_args

from typer import Option

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.console import say, warn
from splitpsf.cli.inputs import check_files, placed

_Psfs = Annotated[
    list[Path] | None,
    Option(
        "--psf",
        metavar="PSF",
        help="A psf.json or an image of a PSF, once for each channel, or the folder from "
        "calibrate --all-channels. Without it, theory gives the PSF.",
    ),
]
_Name = Literal[
    "roughness",
    "edges",
    "tv",
    "l1",
    "generalised_variation",
    "hessian",
    "huber_variation",
    "smoothness",
    "total_variation",
    "wavelet_sparsity",
]
_Regulariser = Annotated[
    _Name | None,
    Option(
        metavar="NAME",
        help="By default the sample decides between roughness and edges. There are also "
        f"{', '.join(get_args(_Name)[2:])}.",
    ),
]
_Weight = Annotated[
    float | None,
    Option(
        min=0,
        help="The regulariser's weight, by default from the noise. Give --regulariser with it, "
        "or that is tv.",
    ),
]
_Tolerance = Annotated[
    float | None,
    Option(
        min=0, help="Go on to this distance from the optimum, not only until the picture settles."
    ),
]
_Memory = Annotated[
    float, Option(min=0, help="In GB for each worker. A larger problem is cut into tiles.")
]
_Align = Annotated[bool, Option("--align", help="Take out the chromatic shift of a --psf folder.")]
_Wavelengths = Annotated[
    list[float] | None, Option(help="The emission wavelength in µm, once for each channel.")
]
_Modality = Annotated[Literal["widefield", "confocal"] | None, Option(help="For theory.")]
_Pinhole = Annotated[
    float | None, Option(min=0, help="A confocal's, in Airy units. 1 if not given.")
]


def deconvolve(
    path: options.StackPath,
    output: options.File,
    psf: _Psfs = None,
    align: _Align = False,
    regulariser: _Regulariser = None,
    weight: _Weight = None,
    tolerance: _Tolerance = None,
    memory: _Memory = 2.0,
    voxel_size: options.VoxelSize = None,
    field_origin: options.FieldOrigin = None,
    offset: options.Offset = None,
    gain: options.Gain = None,
    background: options.Background = None,
    wavelength: _Wavelengths = None,
    numerical_aperture: options.Aperture = None,
    refractive_index: options.Index = None,
    modality: _Modality = None,
    pinhole: _Pinhole = None,
    channel: options.Channel = None,
    time: options.Time = None,
    series: options.Series = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    seed: options.IdleSeed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Deconvolve each time and channel, and write the photons of the sources as a float32 TIFF."""
    check_files([output], [path, *(psf or ())], overwrite=overwrite)
    from splitpsf.batch import open_executor
    from splitpsf.cli import channels, psfs
    from splitpsf.deconvolution.pipeline import checked_settings, deconvolved
    from splitpsf.io.hyperstack import write_hyperstack

    check_files([output], psfs.files_in(psf or ()), overwrite=overwrite)
    settings = checked_settings(regulariser, weight, tolerance)
    infos = channels.chosen(path, channel=channel, series=series, voxel_size=voxel_size)
    theory = psfs.Theory(wavelength or (), numerical_aperture, refractive_index, modality, pinhole)
    models = psfs.channel_psfs(psf or (), infos, theory, align=align)
    camera = channels.Camera(offset, gain, background)
    each = [
        channels.Channel(
            info, placed(model, field_origin), words, camera, time, settings, 1e9 * memory
        )
        for info, (model, words) in zip(infos, models)
    ]
    shape = each[0].times, len(each), *infos[0].shape
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        progress_bar(not quiet) as progress,
    ):
        plans, total = [one.plan for one in each], shape[0] * shape[1]
        pool = executor if total * len(plans[0].tiles) > 1 else None
        results = deconvolved(channels.images(each), plans, pool, progress, total)
        volumes = (each[number % len(each)].noted(one) for number, one in enumerate(results))
        write_hyperstack(output, volumes, shape, infos[0].require_voxel_size(), overwrite=overwrite)
    warn(*dict.fromkeys(note for one in each for note in one.notes))
    if not psf and quiet:
        warn("No --psf was given, so the PSF is a theoretical one.")
    for one in each:
        say(one.summary(), quiet=quiet)
    say(f"Wrote {output} ({shape[0]} time(s), {shape[1]} channel(s))", quiet=quiet)
