"""``splitpsf demo``."""

from dataclasses import asdict
from pathlib import Path

from typer import Context

from splitpsf._progress import progress_bar
from splitpsf.cli import options
from splitpsf.cli.calibrate import summarise
from splitpsf.cli.console import command_line, say, times
from splitpsf.cli.inputs import check_files
from splitpsf.report import CALIBRATION_FILES


def demo(
    context: Context,
    output: options.Folder = Path("out/demo"),
    seed: options.Seed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a bead, calibrate it as if its camera were unknown, and write the report."""
    files = [output / name for name in (*CALIBRATION_FILES, "bead.tif")]
    check_files(files, [], overwrite=overwrite)
    from splitpsf.calibration.pipeline import calibrate
    from splitpsf.io import write_image
    from splitpsf.optics import BornWolf, Camera, Grid, simulate
    from splitpsf.report import Optics, save_calibration

    optics = Optics(wavelength=0.52, numerical_aperture=1.2, refractive_index=1.333)
    # The paraxial model is too long in z at a high NA, so it is scaled to the true limit.
    paraxial = BornWolf(**asdict(optics))
    truth = paraxial.stretched(optics.fwhm() / paraxial.fwhm())
    grid, camera = Grid((51, 65, 65), (0.12, 0.065, 0.065)), Camera(offset=100, gain=2)
    # Born-Wolf is 1 at its origin, so this is a peak of 600 photons.
    position, photons = (3.03, 2.09, 2.06), 600 / grid.voxel_volume
    grey = simulate(truth, grid, position, photons, background=5, camera=camera, seed=seed)
    grey = grey.astype("uint16")
    with progress_bar(not quiet) as progress:
        result = calibrate(grey, grid.voxel_size, progress=progress)
        command = command_line(context.obj)
        save_calibration(
            output, result, names=["bead.tif"], optics=optics, command=command, overwrite=overwrite
        )
    write_image(output / "bead.tif", grey, grid.voxel_size, overwrite=overwrite)
    say(
        f"Truth   {times(1000 * truth.fwhm(), '.0f')} nm, "
        f"offset {camera.offset:g}, gain {camera.gain:g}",
        quiet=quiet,
    )
    summarise(result, output, quiet=quiet)
