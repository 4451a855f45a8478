"""Voxel sizes, on files built from each dialect's specification."""

import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from splitpsf.io import inspect_stack, read_stack

STACK = np.random.default_rng(0).integers(1, 4096, (5, 6, 7), dtype=np.uint16)
UNKNOWN = (None, None, None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


def check(path, size, note=None):
    info = inspect_stack(path)
    assert info.voxel_size == pytest.approx(size)
    assert note in " ".join(info.notes) if note else info.notes == ()


def ome(z=None, pixel=0.1, positions=None, unit="µm"):
    metadata = {"axes": "ZYX", "PhysicalSizeX": pixel, "PhysicalSizeY": pixel}
    metadata |= {"PhysicalSizeZ": z} if z else {}
    if positions:
        metadata["Plane"] = {"PositionZ": positions} | (
            {"PositionZUnit": [unit] * 5} if unit else {}
        )
    return {"ome": True, "metadata": metadata}


def imagej(pixels=4, **keys):
    metadata = {"axes": "ZYX", "unit": "um"} | keys
    return {"imagej": True, "resolution": (pixels, pixels), "metadata": metadata}


def tags(pixels, unit="CENTIMETER"):
    return {"resolution": ((pixels, 1), (pixels, 1)), "resolutionunit": unit}


EVEN = [7 - 0.2 * z for z in range(5)]


@pytest.mark.parametrize(
    ("options", "size", "note"),
    [
        (tags(10_000), UNKNOWN, "placeholder"),
        (tags(25_400, "INCH"), UNKNOWN, "placeholder"),
        (tags(2**32 - 1), UNKNOWN, "no light microscope"),
        (ome(1, 1) | tags(10_000), UNKNOWN, "placeholder"),
        (ome(1, 1) | tags(100_000), (None, 0.1, 0.1), "placeholder"),
        (ome(0.2, 1), (0.2, None, None), "placeholder"),
        (ome(1), (1, 0.1, 0.1), None),
        (ome(0.005, 0.005), (0.005, 0.005, 0.005), None),
        (ome(25, 6.5), (25, 6.5, 6.5), None),
        (ome(1e-13), (None, 0.1, 0.1), "no light microscope"),
        (ome(200, 65), UNKNOWN, "no light microscope"),
        (ome(positions=EVEN), (0.2, 0.1, 0.1), None),
        (ome(positions=[0, 201, 399, 600, 800], unit="nm"), (0.2, 0.1, 0.1), None),
        (ome(positions=[3] * 5), (None, 0.1, 0.1), None),
        (ome(positions=[0, 0.2, 0.4, 0.8, 1]), (None, 0.1, 0.1), "not evenly spaced"),
        (ome(positions=EVEN, unit=None), (None, 0.1, 0.1), "in no known unit"),
        (ome(0.5, positions=EVEN), (0.5, 0.1, 0.1), "0.2 µm apart"),
        (ome(1, positions=EVEN), (0.2, 0.1, 0.1), "0.2 µm apart"),
        (imagej(), (1, 0.25, 0.25), "may never have been set"),
        (imagej(spacing=1), (1, 0.25, 0.25), None),
        (imagej(axes="TYX"), (None, 0.25, 0.25), None),
        (imagej(unit="pixel"), UNKNOWN, None),
        (imagej(0.004, unit="nm"), (None, 0.25, 0.25), None),
        (imagej(1, spacing=1), (1, 1, 1), "may be a default"),
        (imagej() | tags(10_000), UNKNOWN, "placeholder"),
        (imagej(1, spacing=0.2) | {"imagej": False}, (0.2, None, None), "placeholder"),
    ],
)
def test_stated_sizes_and_placeholders(path, options, size, note):
    tifffile.imwrite(path, STACK, **options)
    check(path, size, note)


@pytest.mark.parametrize("name", ["micromanager_uncalibrated.ome.tif", "ndtiff"])
def test_uncalibrated_samples(data, name):
    check(data / "formats" / name, UNKNOWN, "placeholder")


def test_a_single_lsm_plane_has_no_step(path):
    header = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    header["MagicNumber"], header["StructureSize"] = 0x0400494C, header.nbytes
    for axis, length in zip(("Time", "Channels", "Z", "Y", "X"), (1, 1, 1, 6, 7)):
        header[f"Dimension{axis}"] = length
    header["VoxelSizeZ"], header["VoxelSizeY"], header["VoxelSizeX"] = 1e-19, 1e-7, 1e-7
    with tifffile.TiffWriter(path) as writer:
        extra = [(34412, "B", header.nbytes, header.tobytes(), True)]
        writer.write(STACK[0], extratags=extra, metadata=None)
        writer.write(STACK[0, :2, :2], subfiletype=1, metadata=None)
    check(path, (None, 0.1, 0.1))


def write_stk(path, distances, *, calibrated=1, unit=b"um", pixel=(13, 200)):
    """One header, the planes one after another, and six words for each in the UIC2 tag."""
    values = 8 + STACK.nbytes
    extras = struct.pack("<2I", *pixel) + struct.pack("<I16s", len(unit) + 1, unit)
    uic1 = struct.pack("<8I", 3, calibrated, 4, values, 5, values, 6, values + 8)
    uic2 = b"".join(
        struct.pack("<6i", tenths, 10, 2459000, z, 2459000, z) for z, tenths in enumerate(distances)
    )
    start = values + len(extras)
    short = {256: 7, 257: 6, 258: 16, 259: 1, 262: 1, 273: 8, 277: 1, 278: 6, 279: 84}
    entries = [(code, 3, 1, value) for code, value in short.items()]
    entries += [(33628, 4, 4, start), (33629, 5, 5, start + len(uic1))]
    header = struct.pack("<H", len(entries)) + b"".join(struct.pack("<HHII", *e) for e in entries)
    body = STACK.astype("<u2").tobytes() + extras + uic1 + uic2
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(body)) + body + header + bytes(4))


@pytest.mark.parametrize(
    ("distances", "options", "size", "note"),
    [
        ([2] * 5, {}, (0.2, 0.065, 0.065), None),
        ([-2] * 5, {"unit": b"\xb5m"}, (0.2, 0.065, 0.065), None),
        ([2000] * 5, {"unit": b"nm", "pixel": (65, 1)}, (0.2, 0.065, 0.065), None),
        ([2] * 5, {"calibrated": 0}, (0.2, None, None), None),
        ([10] * 5, {"unit": b"pixel", "pixel": (1, 1)}, UNKNOWN, "in no known unit"),
        ([2, 2, 9, 2, 2], {}, (None, 0.065, 0.065), "not evenly spaced"),
    ],
)
def test_stk(path, distances, options, size, note):
    write_stk(path, distances, **options)
    assert_array_equal(read_stack(path).data, STACK)
    check(path, size, note)


@pytest.mark.parametrize("spare", [0, 1])
def test_fluoview(path, spare):
    header = np.zeros((), tifffile.TIFF.MM_HEADER)
    header["Dimensions"]["Size"] = spare
    header["Dimensions"][:4] = [
        (b"X", 7, 0, 0.05, b"\xb5m"),
        (b"Y", 6, 0, 0.1, b"um"),
        (b"Z", 5, 0, -200, b"nm"),
        (b"Ch", 2, 0, 1, b""),
    ]
    extra = [(34361, "B", header.nbytes, header.tobytes(), True), (34362, "d", 8, [0] * 8, False)]
    tifffile.imwrite(path, np.concatenate([STACK, STACK + 1]), extratags=extra, metadata=None)
    assert_array_equal(read_stack(path, channel=1).data, STACK + 1)
    check(path, (0.2, 0.1, 0.05))


def metaseries(z, state="on", wavelength=525):
    properties = {"spatial-calibration-state": state, "spatial-calibration-units": "um"}
    properties |= {"spatial-calibration-x": 0.05, "spatial-calibration-y": 0.1}
    properties |= {"z-position": z, "wavelength": wavelength, "image-name": "R&D"}
    body = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in properties.items())
    text = f"<MetaData><PlaneInfo>{body}</PlaneInfo></MetaData>"
    return {"description": text, "software": "MetaSeries", "metadata": None}


@pytest.mark.parametrize(
    ("pages", "size", "note"),
    [
        ([metaseries(z) for z in EVEN], (0.2, 0.1, 0.05), None),
        ([metaseries(z, "off") for z in EVEN], (0.2, None, None), None),
        ([metaseries(7)] * 5, (None, 0.1, 0.05), "does not name its third axis"),
        ([metaseries(7, "on", 500 + n) for n in range(5)], (None, 0.1, 0.05), "wavelengths"),
    ],
)
def test_metaseries(path, pages, size, note):
    with tifffile.TiffWriter(path) as writer:
        for plane, options in zip(STACK, pages):
            writer.write(plane, **options)
    assert_array_equal(read_stack(path).data, STACK)
    check(path, size, note)


def test_a_folder_takes_its_step_from_the_planes(tmp_path):
    for step, (plane, z) in enumerate(zip(STACK, EVEN), start=1):
        (tmp_path / f"ZStep_{step}").mkdir()
        tifffile.imwrite(tmp_path / f"ZStep_{step}" / "plate_B03.TIF", plane, **metaseries(z))
    check(tmp_path, (0.2, 0.1, 0.05))
