"""Projects built from the format's description, and checked against the library's own reading."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_stack

liffile = pytest.importorskip("liffile")
RANDOM = np.random.default_rng(0)
# Letter: DimID, origin and step in metres.
DIMENSIONS = {"X": (1, 0, 5e-8), "Y": (2, 0, 1e-7), "Z": (3, 0, -2e-7)}
DIMENSIONS |= {"E": (5, 5e-7, 1e-8), "L": (9, 4.7e-7, 2e-8)}


def element(number, axes, values):
    strides, dimensions, channels = dict(zip(axes, values.strides)), "", ""
    for axis, length in zip(axes, values.shape):
        if axis in DIMENSIONS:
            code, origin, step = DIMENSIONS[axis]
            dimensions += (
                f'<DimensionDescription DimID="{code}" NumberOfElements="{length}" Unit="m"'
                ' BitInc="0"'
                f' Origin="{origin}" Length="{step * (length - 1)}" BytesInc="{strides[axis]}"/>'
            )
    axis = "S" if "S" in axes else "C"
    for channel in range(dict(zip(axes, values.shape)).get(axis, 1)):
        channels += (
            f'<ChannelDescription DataType="0" ChannelTag="{3 - channel if axis == "S" else 0}"'
            f' Resolution="12" LUTName="Lut{channel}" BytesInc="{channel * strides.get(axis, 0)}"'
            ' NameOfMeasuredQuantity="" Min="0" Max="4095" Unit="" IsLUTInverted="0" BitInc="0"/>'
        )
    return (
        f'<Element Name="scan"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription><Attachment Name='Hardware'>"
        '<LambdaEmission LambdaDetectionBandWidth="20"/></Attachment></Image></Data>'
        f'<Memory Size="{values.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
    )


def write(path, images, cut=0):
    body = "".join(element(number, *image) for number, image in enumerate(images))
    text = f'<Element Name="project"><Children>{body}</Children></Element>'
    text = f'<LMSDataContainerHeader Version="2">{text}</LMSDataContainerHeader>'
    content = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    content += text.encode("utf-16-le")
    for number, (_, values) in enumerate(images):
        name, size = f"MemBlock_{number}", values.nbytes - cut
        content += struct.pack("<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, size, 0x2A, len(name))
        content += name.encode("utf-16-le") + values.tobytes()[:size]
    path.write_bytes(content)
    return path


def filled(axes):
    lengths = {"X": 7, "Y": 6, "Z": 5, "E": 4, "L": 3, "C": 2, "S": 3}
    return RANDOM.integers(1, 4096, [lengths[axis] for axis in axes]).astype("<u2")


@pytest.mark.parametrize("axes", ["EYX", "ZEYX", "EZCYX", "CLEYX", "YEZX", "ZYCX"])
def test_bands_are_channels(tmp_path, axes):
    values = filled(axes)
    path = write(tmp_path / "a.lif", [(axes, values)])
    assert_array_equal(liffile.imread(path), values)
    order = "".join(axis for axis in "CLEZYX" if axis in axes)
    expected = np.einsum(f"{axes}->{order}", values).reshape(-1, 5 if "Z" in axes else 1, 6, 7)
    info = inspect_stack(path)
    assert info.notes == ()
    assert info.channels == len(expected) == len(set(info.channel_names))
    assert info.voxel_size == pytest.approx((0.2 if "Z" in axes else None, 0.1, 0.05))
    assert_array_equal([read_stack(path, channel=c).data for c in range(info.channels)], expected)


def test_each_band_has_its_wavelength(tmp_path):
    path = write(tmp_path / "a.lif", [("EYX", filled("EYX")), ("LYX", filled("LYX"))])
    info = inspect_stack(path, series=0, channel=3)
    assert info.channel_names == ("500 nm", "510 nm", "520 nm", "530 nm")
    assert (info.wavelength, info.significant_bits, info.series) == (0.54, 12, 2)
    excited = inspect_stack(path, series=1, channel=1)
    assert (excited.channel_names[1], excited.wavelength) == ("excited at 490 nm", None)


def test_colours_are_red_green_blue(tmp_path):
    path = write(tmp_path / "a.lif", [("YXS", blue_first := filled("YXS"))])
    assert inspect_stack(path).channel_names == ("red", "green", "blue")
    assert_array_equal(read_stack(path, channel=0).data[0], blue_first[..., 2])


def test_a_scan_that_was_stopped_gives_the_bands_that_it_has(tmp_path):
    path = write(tmp_path / "a.lif", [("EYX", values := filled("EYX"))], cut=84)
    assert_array_equal(read_stack(path, channel=2).data[0], values[2])
    assert "fewer planes" in inspect_stack(path).notes[0]
    with pytest.raises(InputError, match="never recorded"):
        read_stack(path, channel=3)
