"""``splitpsf render``."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from splitpsf.cli import options
from splitpsf.cli.console import say, times, warn
from splitpsf.cli.inputs import check_files, check_size, read_model
from splitpsf.errors import InputError


def render(
    psf: Annotated[Path, Argument(metavar="PSF", help="A psf.json from calibrate.")],
    output: options.File,
    shape: options.Shape = None,
    voxel_size: options.VoxelSize = None,
    like: Annotated[
        Path | None, Option(metavar="STACK", help="Take the shape and voxel size of this image.")
    ] = None,
    at: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="Y X", help="In µm: the place in the field of a varying PSF. Else its centre."
        ),
    ] = None,
    normalize: Annotated[
        Literal["sum", "peak"], Option(help="Make the sum 1, or the highest voxel.")
    ] = "sum",
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Sample a model on any grid, as a float32 TIFF centred on voxel n // 2."""
    check_files([output], [psf, *([like] if like else [])], overwrite=overwrite)
    import numpy as np

    from splitpsf.io import inspect_stack, write_image
    from splitpsf.io.units import check_voxel_size
    from splitpsf.optics import Grid, VaryingMixture

    model = read_model(psf)
    if at is not None and isinstance(model.psf, VaryingMixture):
        if not ((np.array(at) >= 0) & (at <= model.psf.extent)).all():
            field = times(model.psf.extent, ".4g")
            raise InputError(f"--at lies outside the PSF's field of {field} µm: give Y and X in µm")
        model = replace(model, psf=model.psf.at(at))
    ndim = model.psf.ndim
    size = model.voxel_size if voxel_size is None else np.array(voxel_size)
    if like is not None:
        image = inspect_stack(like, voxel_size=voxel_size)
        shape, size = shape or image.shape, np.array(image.require_voxel_size())
        warn(*image.notes)
    if size is None:
        raise InputError(f"{psf} states no voxel size: give --voxel-size Z Y X")
    check_voxel_size(size, f"{psf}: its voxel size")
    if shape is not None and math.prod(shape[: 3 - ndim]) > 1:
        raise InputError(f"{psf} has {ndim} axes, so the shape must have length 1 on the others")
    whole = model.grid(size[-ndim:])
    grid = whole if shape is None else Grid(shape[-ndim:], size[-ndim:])
    check_size(grid.shape)
    samples = model.psf.render(grid)
    if not samples.any():
        raise InputError(
            "the model is zero on every voxel of this grid: check --voxel-size, which is in µm"
        )
    samples /= samples.sum() if normalize == "sum" else samples.max()
    write_image(output, samples, grid.voxel_size, overwrite=overwrite)
    if model.window is not None and (np.subtract(grid.shape, whole.shape) > 2).any():
        warn(
            f"The model was fitted within {times(whole.shape, 'd')} of these voxels. Beyond them "
            "it is a guess."
        )
    if (size[-ndim:] > model.psf.fwhm()).any():
        warn(
            f"The PSF ({times(model.psf.fwhm(), '.3g')} µm) is narrower than a voxel, so these "
            "samples say little about it. The voxel size is in µm."
        )
    say(
        f"Wrote {output}: {times(grid.shape, 'd')} voxels of {times(grid.voxel_size)} µm",
        quiet=quiet,
    )
