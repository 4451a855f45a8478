"""Stacks in: the same three calls for every format."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from splitpsf._checks import Array, positive
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike
from splitpsf.io.info import Stack, StackInfo
from splitpsf.io.readers import open_images, reading
from splitpsf.io.readers.base import Image, Metadata
from splitpsf.io.selection import Layout, check_choice, find_series, listing, series_names
from splitpsf.io.units import check_voxel_size

#: The most voxels in one channel at one time: 476 planes of 2048 × 2048.
MAX_VOXELS = 2_000_000_000
# Each channel and series gets a name, so a damaged header must not claim billions of them.
_MAX_NAMES = 1_000_000


def inspect_stack(
    path: PathLike,
    *,
    channel: int | None = None,
    series: int | None = None,
    voxel_size: ArrayLike | None = None,
) -> StackInfo:
    """Describe a stack from its headers, without reading its pixels.

    Parameters
    ----------
    path
        A file, a folder of TIFF planes, or an OME-Zarr folder.
    channel, series
        Which to describe, from 0. The default is the first; all are listed either way.
    voxel_size
        (z, y, x) in µm, to use in place of what the file states.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large or no image.
    """
    with ExitStack() as files:
        return _OpenStack(files, path, series, voxel_size).info(channel)


def read_stack(
    path: PathLike,
    *,
    channel: int | None = None,
    time: int | None = None,
    series: int | None = None,
    voxel_size: ArrayLike | None = None,
    time_as_z: bool = False,
) -> Stack:
    """Read one channel of a stack at one time, with axes z, y, x.

    Parameters
    ----------
    path
        A file, a folder of TIFF planes, or an OME-Zarr folder.
    channel, time, series
        Which to read, from 0. Each is needed only if the file has several. An RGB image with one
        live colour needs no channel.
    voxel_size
        (z, y, x) in µm, to use in place of what the file states.
    time_as_z
        Take time as z if the stack has no other third axis and no ``time`` is chosen. An unnamed
        third axis is always taken as z. Both set ``info.z_assumed``.

    Raises
    ------
    InputError
        If a choice is lacking, or the file is missing, damaged or no image, or the result would
        have over 2,000,000,000 voxels.
    """
    with ExitStack() as files:
        source = _OpenStack(files, path, series, voxel_size, time_as_z=time_as_z and time is None)
        info, times = source.choose(channel, time)
        return Stack(source.read(info.channel_index, times[0]), info)


def read_frames(
    path: PathLike,
    *,
    channel: int | None = None,
    series: int | None = None,
    voxel_size: ArrayLike | None = None,
) -> Iterator[Array]:
    """Yield a (z, y, x) array for each time point, reading one at a time.

    The arguments are those of `read_stack`, and the size limit applies to each time point. The
    file stays open until the iterator is exhausted or dropped.
    """

    def stream() -> Generator[Array, None, None]:
        with ExitStack() as files:
            source = _OpenStack(files, path, series, voxel_size)
            info, times = source.choose(channel, None, every_time=True)
            yield None  # type: ignore[misc]
            for time in times:
                yield source.read(info.channel_index, time)

    frames = stream()
    # Running up to the first yield raises bad input here, and not later in the caller's loop.
    next(frames)
    return frames


class _OpenStack:
    """One series of an open file, checked against the size limit and for missing data."""

    def __init__(
        self,
        files: ExitStack,
        path: PathLike,
        series: int | None,
        voxel_size: ArrayLike | None,
        *,
        time_as_z: bool = False,
    ) -> None:
        self.path = Path(path)
        self.given_size = _given_size(voxel_size)
        with reading(self.path):
            images = files.enter_context(open_images(self.path))
            _check_counts(self.path, images)
            self.series_names = series_names(images)
            self.series = check_choice(self.path, "series", series, len(self.series_names))
            self.series_is_open = series is None and len(self.series_names) > 1
            image, self.position = find_series(images, self.series)
            self.layout = Layout.of(image, time_as_z=time_as_z)
            _check_content(self.path, self.layout)
            image.verify()

    def read(self, channel: int, time: int) -> Array:
        with reading(self.path):
            return self.layout.read(self.position, channel, time)

    def choose(
        self, channel: int | None, time: int | None, *, every_time: bool = False
    ) -> tuple[StackInfo, Sequence[int]]:
        """Return the chosen channel's description and the times, or ask for all that is lacking."""
        info = self.info(channel)
        time_is_open = time is None and info.times > 1 and not every_time
        first = check_choice(self.path, "time", time, info.times)
        times = range(info.times) if every_time else [first]
        if channel is None and self.layout.is_colour:
            with reading(self.path):
                channel = self.layout.live_colour(self.position, times)
            if channel is not None:
                info = self.info(channel)
                sources = {**info.sources, "channel_index": "the only live colour"}
                info = replace(info, sources=sources)
        lacking = {}
        if self.series_is_open:
            lacking["--series N"] = f"{info.series} series ({listing(info.series_names)})"
        if channel is None and info.channels > 1:
            lacking["--channel N"] = f"{info.channels} channels ({listing(info.channel_names)})"
        if time_is_open:
            lacking["--time N"] = f"{info.times} times (0 to {info.times - 1})"
        if lacking:
            found, flags = " and ".join(lacking.values()), " and ".join(lacking)
            # tifffile, for one, labels a third axis as channels unless it is told otherwise.
            mislabelled = channel is None and info.channels > 8 and info.shape[0] == 1
            hint = ", or save it with z slices if the channels are planes" if mislabelled else ""
            raise InputError(f"{self.path} holds {found}: choose with {flags}{hint}")
        return info, times

    def info(self, channel: int | None) -> StackInfo:
        layout, image = self.layout, self.layout.image
        channel = check_choice(self.path, "channel", channel, layout.count("C"))
        with reading(self.path):
            metadata, channel_names = layout.metadata(channel), layout.channel_names()
        values = metadata.values
        stated_size = [values.get(axis) for axis in "zyx"]
        z, y, x = self.given_size or stated_size
        sources = {"shape": "image headers"}
        sources |= {name: text for name, text in metadata.sources.items() if name not in {*"zyx"}}
        if self.given_size or any((z, y, x)):
            sources["voxel_size"] = "--voxel-size" if self.given_size else _size_source(metadata)
        # Remarks on the file's voxel size, or its unnamed z, are moot once the user has given one.
        step_notes = metadata.step_notes if layout.count("Z") > 1 else []
        notes = [] if self.given_size else metadata.size_notes + step_notes
        stated = self.given_size and layout.z_origin == "Q"
        notes += metadata.notes + ([] if stated else _axis_notes(layout)) + _optics_notes(values, x)
        return StackInfo(
            path=self.path,
            format=image.format,
            shape=layout.shape,
            dtype=image.dtype.newbyteorder("="),
            voxel_size=(z, y, x),
            channels=layout.count("C"),
            times=layout.count("T"),
            series=len(self.series_names),
            channel_names=channel_names,
            series_names=self.series_names,
            channel_index=channel,
            series_index=self.series,
            wavelength=values.get("wavelength"),
            numerical_aperture=values.get("numerical_aperture"),
            refractive_index=values.get("refractive_index"),
            modality=values.get("modality"),
            significant_bits=values.get("significant_bits"),
            z_assumed=layout.z_origin in {"Q", "T"},
            sources=sources,
            notes=tuple(dict.fromkeys(notes)),
        )


def _given_size(voxel_size: ArrayLike | None) -> list[float] | None:
    if voxel_size is None:
        return None
    sizes = positive("--voxel-size", voxel_size)
    if sizes.shape != (3,):
        raise InputError(f"--voxel-size needs three lengths in µm (Z Y X), not {voxel_size}")
    check_voxel_size(sizes)
    return [float(size) for size in sizes]


def _check_counts(path: Path, images: Sequence[Image]) -> None:
    if not images:
        raise InputError(f"{path} holds no image: give a file with a stack in it")
    layouts = [Layout.of(image) for image in images]
    if sum(layout.count("P") + layout.count("C") for layout in layouts) > _MAX_NAMES:
        raise InputError(
            f"{path} is too large: it states more channels or series than the limit of "
            f"{_MAX_NAMES:,}; export the one that is needed"
        )


def _check_content(path: Path, layout: Layout) -> None:
    image = layout.image
    if image.dtype.kind not in "buif":
        raise InputError(f"{path} holds {image.dtype} values: save real grey values instead")
    if min(image.shape, default=0) < 1:
        raise InputError(f"{path} holds no image (its shape is {image.shape}): export it again")
    if math.prod(layout.shape) > MAX_VOXELS:
        raise InputError(
            f"{path} is too large: {' × '.join(map(str, layout.shape))} voxels are over the limit "
            f"of {MAX_VOXELS:,}; crop it to the region of interest"
        )


def _size_source(metadata: Metadata) -> str:
    known = {axis: metadata.sources[axis] for axis in "zyx" if axis in metadata.sources}
    if len(distinct := set(known.values())) == 1:
        return distinct.pop()
    return "; ".join(f"{axis}: {source}" for axis, source in known.items())


def _axis_notes(layout: Layout) -> list[str]:
    planes = layout.count("Z")
    if layout.z_origin == "T":
        return [f"The stack has no z axis, so its {planes} time points are taken as z planes."]
    if layout.z_origin == "Q":
        return [f"The stack does not name its third axis, so its {planes} planes are taken as z."]
    return []


def _optics_notes(values: dict[str, float], pixel: float | None) -> list[str]:
    aperture, index = values.get("numerical_aperture"), values.get("refractive_index")
    notes = []
    if aperture and index and aperture > index:
        notes.append(
            f"The stated numerical aperture {aperture:g} exceeds the stated refractive index "
            f"{index:g}, so one of them is wrong."
        )
    if aperture and pixel and "wavelength" in values:
        width = 0.51 * values["wavelength"] / aperture
        if not width / 100 < pixel < 2 * width:
            notes.append(
                f"A pixel of {pixel:.3g} µm does not suit the stated optics, whose spot is about "
                f"{width:.3g} µm wide: check the voxel size and its unit."
            )
    return notes
