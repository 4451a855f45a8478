"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitpsf.io.units import check_voxel_size

Triple = tuple[float, float, float]


def _plausible(voxel_size: Triple | None) -> Triple | None:
    check_voxel_size(voxel_size or ())
    return voxel_size


StackPath = Annotated[Path, Argument(metavar="STACK", help="An image file, or a folder of planes.")]
StackPaths = Annotated[
    list[Path], Argument(metavar="STACK", help="Image files, or folders of planes.")
]
Folder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
File = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The file to write.")]
Model = Annotated[Path, Option("--psf", metavar="PSF", help="A psf.json from calibrate.")]

VoxelSize = Annotated[
    Triple | None,
    Option(metavar="Z Y X", callback=_plausible, help="In µm. It beats the file's metadata."),
]
Shape = Annotated[tuple[int, int, int] | None, Option(metavar="Z Y X", min=1, help="In voxels.")]
FieldOrigin = Annotated[
    tuple[float, float] | None,
    Option(metavar="Y X", help="In µm: where the first pixel lies in the field of a varying PSF."),
]
Offset = Annotated[
    float | None, Option(help="The camera's grey value in the dark. Estimated if not given.")
]
Gain = Annotated[
    float | None, Option(help="Grey values per detected photon. Estimated if not given.")
]
Background = Annotated[
    float | None, Option(min=0, help="Photons per voxel. Estimated if not given.")
]
Channel = Annotated[int | None, Option(min=0, help="Which channel, from 0.")]
Time = Annotated[int | None, Option(min=0, help="Which time point, from 0.")]
Series = Annotated[int | None, Option(min=0, help="Which series or stage position, from 0.")]

Wavelength = Annotated[float | None, Option(help="The emission wavelength in µm.")]
Aperture = Annotated[
    float | None, Option("--numerical-aperture", "--na", help="The objective's NA.")
]
Index = Annotated[float | None, Option(help="That of the immersion medium.")]

Kernels = Annotated[int | None, Option(min=1, help="Use at most this many kernels.")]
Diameter = Annotated[
    float, Option(min=0, help="In µm. The bead's own size is taken out of the PSF.")
]
Window = Annotated[
    float | None, Option(help="The lateral width in µm that is fitted about each bead.")
]
Keep = Annotated[
    list[str] | None,
    Option(metavar="REASON", help="Use beads with this reason in beads.csv. Repeatable."),
]

Workers = Annotated[int, Option(min=1, help="Run independent jobs in this many processes.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run independent jobs on this Dask cluster.")
]
Seed = Annotated[int, Option(min=0, help="Seeds whatever is random.")]
# Released commands that draw nothing at random still accept it.
IdleSeed = Annotated[int, Option(min=0, hidden=True)]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing files.")]
