"""``splitpsf simulate``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from splitpsf.cli import options
from splitpsf.cli.console import say, times
from splitpsf.cli.inputs import check_files, check_size, read_model


def simulate(
    output: options.File,
    psf: Annotated[
        Path | None,
        Option(metavar="PSF", help="A psf.json to image through, in place of Born-Wolf."),
    ] = None,
    shape: options.Shape = None,
    voxel_size: options.VoxelSize = None,
    field_origin: options.FieldOrigin = None,
    beads: Annotated[
        int, Option(min=1, help="One lies near the centre; more are scattered over the field.")
    ] = 1,
    peak: Annotated[
        float, Option(min=0, help="Photons above the background at a bead's peak.")
    ] = 500.0,
    photons: Annotated[
        float | None, Option(min=0, help="A bead's photons, in place of --peak.")
    ] = None,
    peak_snr: Annotated[
        float | None, Option(help="Scale the exposure to this peak signal-to-noise ratio in dB.")
    ] = None,
    background: Annotated[float, Option(min=0, help="Photons per voxel.")] = 3.5,
    offset: Annotated[float, Option(help="The camera's grey value in the dark.")] = 0.0,
    gain: Annotated[float, Option(help="Grey values per detected photon.")] = 1.0,
    wavelength: Annotated[float, Option(help="The emission wavelength in µm.")] = 0.52,
    numerical_aperture: Annotated[
        float, Option("--numerical-aperture", "--na", help="The objective's NA.")
    ] = 1.4,
    refractive_index: Annotated[float, Option(help="That of the immersion medium.")] = 1.518,
    truth: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the beads' true positions to this CSV file."),
    ] = None,
    seed: options.Seed = 0,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Image beads with a virtual microscope and camera."""
    files = [output, *([truth] if truth else [])]
    check_files(files, [psf] if psf else [], overwrite=overwrite)
    import numpy as np

    from splitpsf import optics
    from splitpsf.io import write_image
    from splitpsf.io.atomic import staged_outputs
    from splitpsf.io.tables import write_table
    from splitpsf.io.units import check_voxel_size
    from splitpsf.optics.microscope import exposure_for, scatter_beads

    stored = None if psf is None else read_model(psf, field_origin)
    ndim, side = 3 if stored is None else stored.psf.ndim, round(81 * beads**0.5)
    calibrated = None if stored is None else stored.voxel_size
    size = voxel_size or ((0.2, 0.065, 0.065) if calibrated is None else calibrated)
    check_voxel_size(size, f"{psf}: its voxel size")
    sides = side, side
    if stored is not None and isinstance(stored.psf, optics.VaryingMixture) and not field_origin:
        sides = np.maximum(np.round(stored.psf.extent / size[-2:]), 1).astype(int).tolist()
    grid = optics.Grid((shape or (51, *sides))[-ndim:], size[-ndim:])
    check_size(grid.shape)
    objective = optics.BornWolf(
        wavelength=wavelength,
        numerical_aperture=numerical_aperture,
        refractive_index=refractive_index,
    )
    # Born-Wolf has no finite integral, so its photons are those within a window.
    window = optics.Grid(np.minimum(grid.shape, 129).tolist(), grid.voxel_size)
    model = objective.normalised(window) if stored is None else stored.psf
    places, noise = np.random.SeedSequence(seed).spawn(2)
    positions = scatter_beads(grid, beads, 12 * model.fwhm()[-1], seed=places)
    brightness = (
        peak / float(grid.voxel_volume * model(model.mode())) if photons is None else photons
    )
    if peak_snr is not None:
        mean = optics.expected_counts(model, grid, positions, brightness, background=background)
        exposure = exposure_for(mean, peak_snr)
        brightness, background = exposure * brightness, exposure * background
    camera = optics.Camera(offset, gain)
    grey = optics.simulate(
        model, grid, positions, brightness, background=background, camera=camera, seed=noise
    )
    whole = grey.min() >= 0 and grey.max() < 65535 and gain >= 1
    with staged_outputs(files, overwrite=overwrite) as (image, *table):
        write_image(image, grey.round().astype(np.uint16) if whole else grey, grid.voxel_size)
        for path in table:
            header = [*(f"{axis}_um" for axis in "zyx"[-ndim:]), "photons"]
            write_table(path, header, ([*position, brightness] for position in positions))
    say(
        f"Wrote {output}: {times(grid.shape, 'd')} voxels of {times(grid.voxel_size)} µm",
        quiet=quiet,
    )
