import itertools

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames, read_stack

VALUES = np.random.default_rng(0).integers(1, 4096, (3, 2, 5, 6, 7), dtype=np.uint16)
STACK = VALUES[0, 0]
IMAGEJ = {"imagej": True, "metadata": {"axes": "ZYX"}}
KINDS = {
    "plain": {"metadata": None},
    "shaped": {},
    "one header": {"truncate": True},
    "big": {"bigtiff": True, "byteorder": ">"},
    "lzw": {"compression": "lzw", "predictor": True, "metadata": None},
    "tiled": {"compression": "zstd", "tile": (16, 16), "byteorder": ">"},
    "imagej": IMAGEJ | {"byteorder": ">"},
    "imagej, one header": IMAGEJ | {"truncate": True},
    "imagej, compressed": IMAGEJ | {"compression": "zlib"},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_whole_and_cut_anywhere(path, kind, caplog):
    tifffile.imwrite(path, STACK, **KINDS[kind])
    whole = read_stack(path)
    assert_array_equal(whole.data, STACK, strict=True)
    assert whole.info.z_assumed == (not kind.startswith(("imagej", "ome")))
    content = path.read_bytes()
    for length in range(4, len(content), 23):
        path.write_bytes(content[:length])
        try:
            stack = read_stack(path)
        except InputError as error:
            assert "truncated" in str(error)
        else:  # Only padding was lost.
            assert stack.info == whole.info
            assert_array_equal(stack.data, STACK)
    assert caplog.text == ""


@given(
    st.permutations("TCZ"),
    st.tuples(*[st.integers(1, length) for length in VALUES.shape[:3]]),
    st.booleans(),
    st.sampled_from([None, "zlib"]),
)
def test_any_axis_order(tmp_path_factory, order, lengths, ome, compression):
    path = tmp_path_factory.mktemp("order") / "stack.tif"
    values = VALUES[tuple(map(slice, lengths))]
    axes = "".join(order) + "YX"
    stored = np.einsum(f"TCZYX->{axes}", values)
    options = {"ome": ome, "compression": compression, "photometric": "minisblack"}
    tifffile.imwrite(path, stored, metadata={"axes": axes}, **options)
    for channel in range(lengths[1]):
        assert_array_equal(list(read_frames(path, channel=channel)), values[:, channel])


def test_only_the_chosen_planes_are_decoded(path):
    tifffile.imwrite(path, VALUES, ome=True, metadata={"axes": "TCZYX"}, compression="zlib")
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as stream:
        for page in tiff.pages[:-5]:
            stream.seek(page.dataoffsets[0])
            stream.write(b"spoilt")
    assert_array_equal(read_stack(path, channel=1, time=2).data, VALUES[2, 1])
    with pytest.raises(InputError, match="damaged"):
        read_stack(path, channel=0, time=2)


def test_planes_appended_one_by_one_are_a_stack(path):
    for plane in STACK:
        tifffile.imwrite(path, plane, append=True)
    assert_array_equal(read_stack(path).data, STACK)


def test_series_have_their_own_metadata(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for name, values, size in [("wide", STACK, 0.1), ("narrow", STACK[..., :5], 0.2)]:
            writer.write(values, metadata={"axes": "ZYX", "Name": name, "PhysicalSizeX": size})
    with pytest.raises(InputError, match=r"0: 'wide', 1: 'narrow'.*--series"):
        read_stack(path)
    stack = read_stack(path, series=1)
    assert_array_equal(stack.data, STACK[..., :5])
    assert stack.info.voxel_size == (None, None, 0.2)


@pytest.mark.parametrize("live", [[1], [2], [0, 2], [0, 1, 2]])
@pytest.mark.parametrize(("samples", "planar"), [(3, False), (4, False), (3, True)])
def test_rgb_with_one_live_colour(path, live, samples, planar):
    grey = STACK.astype(np.uint8)
    colours = np.zeros((*grey.shape, samples), np.uint8)
    colours[..., live], colours[..., 3:] = grey[..., None], 255
    stored = np.moveaxis(colours, -1, 1) if planar else colours
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=1 + planar, metadata=None)
    stack = read_stack(path)
    assert_array_equal(stack.data, grey)
    assert stack.info.channel_index == live[0]


def test_rgb_with_two_pictures_needs_a_choice(path):
    colours = np.moveaxis(VALUES[:, 0], 0, -1)
    tifffile.imwrite(path, colours, photometric="rgb")
    with pytest.raises(InputError, match=r"'green'.*--channel"):
        read_stack(path)
    assert_array_equal(read_stack(path, channel=2).data, colours[..., 2])


def imagej(unit, per_unit, **more):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 0.2 / per_unit} | more
    return {"imagej": True, "resolution": (20 * per_unit, 10 * per_unit), "metadata": metadata}


def tags(x, y, unit):
    return {"resolution": (x, y), "resolutionunit": unit, "metadata": None}


def ome(z, y, x, unit):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (z, y, x))}
    return {
        "ome": True,
        "metadata": {"axes": "ZYX"} | sizes | {f"{key}Unit": unit for key in sizes},
    }


KNOWN, LATERAL, UNKNOWN = (0.2, 0.1, 0.05), (None, 0.1, 0.05), (None, None, None)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (imagej("\\u00B5m", 1), KNOWN),
        (imagej("nm", 1e-3), KNOWN),
        (imagej("mm", 1e3), KNOWN),
        (imagej("cm", 1e4), KNOWN),
        (imagej("inch", 25400), KNOWN),
        (imagej("um", 1, spacing=-200, zunit="nm"), KNOWN),
        (imagej("um", 1e4, spacing=0.2) | {"resolutionunit": "CENTIMETER"}, KNOWN),
        (imagej("um", 1) | {"imagej": False}, KNOWN),
        (imagej("um", 1, spacing=0), LATERAL),
        (imagej("pixel", 1), UNKNOWN),
        (imagej("furlong", 1), UNKNOWN),
        (imagej("inch", 1, spacing=1) | {"resolution": (72, 72)}, UNKNOWN),
        (ome(200, 100, 50, "nm"), KNOWN),
        (ome(1, 1, 1, "µm"), UNKNOWN),
        (ome(0, 352.7778, 352.7778, "µm"), UNKNOWN),
        (tags(2e5, 1e5, "CENTIMETER"), LATERAL),
        (tags(508_000, 254_000, "INCH"), LATERAL),
        *[(tags(dots, dots, "INCH"), UNKNOWN) for dots in (1, 72, 96, 300, 1200)],
        (tags(28.35, 28.35, "CENTIMETER"), UNKNOWN),
        (tags(20, 10, "NONE"), UNKNOWN),
        ({"description": "BoundingBox -0.1 0.2 0 0.5 1 1.8e0", "metadata": None}, KNOWN),
    ],
)
def test_voxel_sizes(path, options, expected):
    tifffile.imwrite(path, STACK, **options)
    assert inspect_stack(path).voxel_size == pytest.approx(expected)


def test_ome_optics_and_a_voxel_size_that_contradicts_them(path):
    description = """<?xml version="1.0"?>
    <OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument><Objective ID="a" LensNA="0.3"/><Objective ID="b" LensNA="1.4"/></Instrument>
    <Image><ObjectiveSettings ID="b" RefractiveIndex="1.518"/>
    <Pixels DimensionOrder="XYZCT" Type="uint16" SignificantBits="12"
      SizeX="7" SizeY="6" SizeZ="5" SizeC="2" SizeT="1" PhysicalSizeX="6.5" PhysicalSizeY="6.5">
    <Channel EmissionWavelength="520"/>
    <Channel EmissionWavelength="610" AcquisitionMode="LaserScanningConfocalMicroscopy"/>
    <TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(path, VALUES[0], description=description, metadata=None)
    info = inspect_stack(path, channel=1)
    assert (info.wavelength, info.numerical_aperture, info.refractive_index) == (0.61, 1.4, 1.518)
    assert (info.modality, info.significant_bits) == ("confocal", 12)
    assert "does not suit the stated optics" in info.notes[0]
    assert inspect_stack(path, voxel_size=(0.2, 0.065, 0.065)).notes == ()


def test_ome_in_one_file_a_plane(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.tif">{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z, plane in enumerate(STACK):
        description = f"""<?xml version="1.0"?><OME UUID="{z}"><Image><Pixels Type="uint16"
        DimensionOrder="XYZCT" SizeX="7" SizeY="6" SizeZ="5" SizeC="1" SizeT="1">
        {planes}</Pixels></Image></OME>"""
        tifffile.imwrite(tmp_path / f"{z}.tif", plane, description=description, metadata=None)
    assert_array_equal(read_stack(tmp_path / "2.tif").data, STACK)
    assert_array_equal(read_stack(tmp_path).data, STACK)
    (tmp_path / "3.tif").unlink()
    with pytest.raises(InputError, match="plane 3 is missing"):
        read_stack(tmp_path / "0.tif")


def test_lsm(path):
    values = VALUES.swapaxes(0, 1)
    header = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    header["MagicNumber"], header["StructureSize"] = 0x0400494C, header.nbytes
    for axis, length in zip(("Time", "Channels", "Z", "Y", "X"), values.shape):
        header[f"Dimension{axis}"] = length
    header["ScanType"] = 6
    header["VoxelSizeZ"], header["VoxelSizeY"], header["VoxelSizeX"] = 2e-7, 1e-7, 5e-8
    extra = [(34412, "B", header.nbytes, header.tobytes(), True)]
    options = {"metadata": None, "photometric": "minisblack", "planarconfig": "separate"}
    with tifffile.TiffWriter(path) as writer:
        for time, z in itertools.product(range(2), range(5)):
            writer.write(values[time, :, z], extratags=extra, **options)
            writer.write(values[time, :, z, :2, :2], subfiletype=1, **options)
            extra = []
    stack = read_stack(path, channel=2, time=1)
    assert_array_equal(stack.data, values[1, 2])
    assert (stack.info.format, stack.info.series, stack.info.voxel_size) == ("LSM", 1, KNOWN)


def test_micromanager_positions_match_the_library(data):
    path = data / "formats" / "micromanager_no_z.ome.tif"
    whole = tifffile.imread(path)
    for position in range(2):
        assert_array_equal(
            read_stack(path, series=position, time_as_z=True).data, whole[:, position]
        )


def test_an_oversized_header_is_refused(path):
    tifffile.imwrite(path, STACK[0], metadata=None, compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[name].overwrite(200_000)
    with pytest.raises(InputError, match="too large: 1 × 200000 × 200000"):
        read_stack(path)
