"""Nikon ND2."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    blockwise,
    flat_position,
    vendor_library,
)
from splitpsf.io.units import in_micrometres


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the file's one image, with stage positions on an axis."""
    with vendor_library("nd2", path).ND2File(path) as file:
        axes = "".join(axis if axis in {*"TZCYXSP"} else "Q" for axis in file.sizes)
        shape = tuple(file.sizes.values())
        loops = sum(axis not in "CYXS" for axis in axes)

        def read_frame(position: Shape, index: Index) -> Array:
            number = flat_position(position, shape)
            # The library fills the frames of an aborted acquisition with zeros.
            if number >= file.attributes.sequenceCount:
                raise DamagedFileError(f"frame {number} was never recorded")
            # A view of the library's memory map must not outlive the open file.
            return np.array(file.read_frame(number).reshape(shape[loops:])[index])

        read = blockwise(shape, file.dtype, loops, read_frame)
        yield [Image("ND2", axes, shape, file.dtype, read, partial(_describe, file))]


def _describe(file: Any, channel: int) -> Metadata:
    metadata, source = Metadata(), "ND2 metadata"
    metadata.state_optics(source, bits=file.attributes.bitsPerComponentSignificant)
    channels = file.metadata.channels
    if not channels:
        return metadata
    metadata.channel_names = [each.channel.name for each in channels]
    chosen = channels[min(channel, len(channels) - 1)]
    volume, microscope = chosen.volume, chosen.microscope
    for axis, size, calibrated in zip("xyz", volume.axesCalibration, volume.axesCalibrated):
        if calibrated and (axis != "z" or "Z" in file.sizes):
            metadata.state_size(axis, size, "um", source)
    metadata.forget_default_size()
    flags = microscope.modalityFlags
    # Nikon has no flag for widefield: it is fluorescence on a camera, and nothing more.
    widefield = set(flags) == {"fluorescence", "camera"}
    metadata.state_optics(
        source,
        wavelength=in_micrometres(chosen.channel.emissionLambdaNm, "nm"),
        aperture=microscope.objectiveNumericalAperture,
        index=microscope.immersionRefractiveIndex,
        mode="widefield" if widefield else flags,
    )
    return metadata
