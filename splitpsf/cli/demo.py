"""``splitpsf demo``."""

from pathlib import Path

from typer import Context

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.calibrate import FILES, summarise
from splitpsf.cli.console import command_line, say, times
from splitpsf.cli.inputs import check_files


def demo(
    context: Context,
    output: options.Folder = Path("out/demo"),
    seed: options.Seed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a bead, calibrate it as if its camera were unknown, and write the report."""
    check_files([output / name for name in (*FILES, "bead.tif")], [], overwrite=overwrite)
    from splitpsf.io import write_image
    from splitpsf.optics import BornWolf, Camera, Grid, simulate
    from splitpsf.problems import calibrate
    from splitpsf.report import Optics, save_calibration

    objective = {"wavelength": 0.52, "numerical_aperture": 1.2, "refractive_index": 1.333}
    grid, camera = Grid((51, 65, 65), (0.15, 0.065, 0.065)), Camera(offset=100, gain=2)
    truth = BornWolf(**objective, ndim=3)
    position, photons = grid.center + (0.04, 0.01, -0.02), 1500 / grid.voxel_volume  # noqa: RUF005
    grey = simulate(truth, grid, position, photons, background=5, camera=camera, seed=seed).astype(
        "uint16"
    )
    with progress_bar(not quiet) as progress:
        result = calibrate(grey, grid.voxel_size, progress=progress)
        command = command_line(context.obj)
        save_calibration(
            output,
            result,
            names=["bead.tif"],
            optics=Optics(**objective),
            command=command,
            overwrite=overwrite,
        )
    write_image(output / "bead.tif", grey, grid.voxel_size, overwrite=overwrite)
    say(
        f"Truth   {times(1000 * truth.fwhm(), '.0f')} nm, offset {camera.offset:g}, gain {camera.gain:g}",
        quiet=quiet,
    )
    summarise(result, output, quiet=quiet)
