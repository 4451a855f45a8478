"""Pixels and axis order against each library's own reading or writing."""

import itertools
import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames, read_stack

VALUES = np.random.default_rng(0).integers(1, 4096, (3, 2, 5, 6, 7), dtype=np.uint16)


def whole(path, series=None):
    """Return everything, with axes T, C, Z, Y, X."""
    channels = range(inspect_stack(path, series=series).channels)
    return np.stack([list(read_frames(path, channel=c, series=series)) for c in channels], axis=1)


def optics(path, channel):
    info = inspect_stack(path, channel=channel)
    return info.wavelength, info.numerical_aperture, info.refractive_index, info.modality


def test_nd2(data):
    path = data / "formats" / "nikon.nd2"
    expected = pytest.importorskip("nd2").imread(path).swapaxes(1, 2)
    assert_array_equal(whole(path), expected, strict=True)
    assert optics(path, 1) == (0.7, 0.95, 1.0, "confocal")
    assert inspect_stack(path).significant_bits == 12


def test_lif(data):
    liffile = pytest.importorskip("liffile")
    path = data / "formats" / "leica_xz.lif"
    assert_array_equal(whole(path, 0)[:, :, :, 0], liffile.imread(path, 0), strict=True)
    assert_array_equal(whole(path, 1)[0], np.einsum("yczx->czyx", liffile.imread(path, 1)))
    assert_array_equal(whole(path, 2)[0, :, :, 0], liffile.imread(path, 2))
    assert inspect_stack(path).series_names == ("xzt", "xzy", "xz")
    assert optics(path, 0) == pytest.approx((0.517, 1.3, 1.46, "confocal"), abs=1e-3)


def test_deltavision(data):
    path = data / "formats" / "deltavision.dv"
    expected = pytest.importorskip("mrc").imread(str(path))
    assert_array_equal(whole(path)[0], expected, strict=True)
    assert optics(path, 1) == (0.632, 1.35, None, None)


def test_deltavision_defaults_are_not_believed(tmp_path):
    pytest.importorskip("mrc").imwrite(str(tmp_path / "stack.mrc"), VALUES[0, 0])
    stack = read_stack(tmp_path / "stack.mrc")
    assert_array_equal(stack.data, VALUES[0, 0])
    assert (stack.info.voxel_size, stack.info.wavelength) == ((None, None, None), None)


@pytest.mark.parametrize("order", "<>")
def test_mrc2014(tmp_path, order):
    values = np.arange(5 * 6 * 112, dtype=np.float32).reshape(5, 6, 112)
    header = bytearray(1024 + 16)
    struct.pack_into(f"{order}10i", header, 0, 112, 6, 5, 2, 0, 0, 0, 112, 6, 5)
    struct.pack_into(f"{order}6f3i", header, 40, 112 * 500, 6000, 10_000, 90, 90, 90, 1, 2, 3)
    struct.pack_into(f"{order}2i", header, 88, 1, 16)
    header[208:212] = b"MAP "
    (tmp_path / "stack.mrc").write_bytes(header + values.astype(f"{order}f4").tobytes())
    stack = read_stack(tmp_path / "stack.mrc")
    assert_array_equal(stack.data, values, strict=True)
    assert stack.info.voxel_size == (0.2, 0.1, 0.05)


def test_czi(data):
    czi = pytest.importorskip("pylibCZIrw.czi")
    path = data / "formats" / "zeiss.czi"
    found = whole(path)
    with czi.open_czi(str(path)) as file:
        for position in np.ndindex(3, 2, 5):
            assert_array_equal(found[position], file.read(plane=dict(zip("TCZ", position)))[..., 0])
    assert optics(path, 1) == (0.517, 1.2, 1.33, "widefield")


def test_czi_scenes_and_missing_planes(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    path = tmp_path / "stack.czi"
    with czi.create_czi(str(path)) as file:
        for scene, channel, z in itertools.product(range(2), range(2), range(5)):
            if (scene, channel, z) != (0, 1, 3):
                plane = {"C": channel, "Z": z + 2}
                file.write(VALUES[scene, channel, z], (50 * scene, 9), plane, scene=scene)
        file.write_metadata(scale_x=5e-8, scale_y=1e-7, scale_z=2e-7)
    assert_array_equal(whole(path, 1)[0], VALUES[1])
    assert inspect_stack(path).voxel_size == (0.2, 0.1, 0.05)
    with pytest.raises(InputError, match="is missing"):
        read_stack(path, series=0, channel=1)


@pytest.mark.parametrize("corners", [[(0, 0), (5, 4)], [(-9, 3), (9, 3)], [(0, 0), (7, 0)]])
def test_the_gaps_of_a_czi_mosaic_are_unknown(tmp_path, corners):
    czi = pytest.importorskip("pylibCZIrw.czi")
    left, top = np.min(corners, axis=0)
    width, height = np.ptp(corners, axis=0) + np.array([7, 6])
    expected = np.full((2, height, width), np.nan)
    with czi.create_czi(str(tmp_path / "mosaic.czi")) as file:
        for z, (x, y) in itertools.product(range(2), corners):
            tile = VALUES[0, 0, z] % 3  # Recorded zeros stay.
            file.write(tile, (x, y), {"Z": z})
            expected[z, y - top : y - top + 6, x - left : x - left + 7] = tile
    stack = read_stack(tmp_path / "mosaic.czi")
    assert_array_equal(stack.data, expected)
    has_gaps = np.isnan(expected).any()
    assert stack.data.dtype == stack.info.dtype == (np.float32 if has_gaps else np.uint16)
    assert any("gaps" in note for note in stack.info.notes) == has_gaps


def test_czi_colours_are_red_green_blue(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    blue_first = np.zeros((6, 7, 3), np.uint16)
    blue_first[..., 0] = VALUES[0, 0, 0]
    with czi.create_czi(str(tmp_path / "plane.czi")) as file:
        file.write(blue_first)
    stack = read_stack(tmp_path / "plane.czi")
    assert_array_equal(stack.data[0], VALUES[0, 0, 0])
    assert stack.info.channel_names[stack.info.channel_index] == "blue"


@pytest.mark.parametrize(("version", "inside"), [(2, ""), (3, ""), (3, "A/1/0")])
def test_ome_zarr(tmp_path, version, inside):
    zarr = pytest.importorskip("zarr")
    path = tmp_path / "stack.ome.zarr"
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group = group.create_group(inside) if inside else group
    group.create_array("s0", data=VALUES, chunks=(1, 1, 5, 6, 7))
    axes = [{"name": "t"}, {"name": "c"}, *({"name": a, "unit": "nanometer"} for a in "zyx")]
    steps = [{"type": "scale", "scale": [1, 1, 100, 100, 50]}]
    pyramid = {
        "axes": axes,
        "datasets": [{"path": "s0", "coordinateTransformations": steps}],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 2, 1, 1]}],
    }
    attributes = {"multiscales": [pyramid], "omero": {"channels": [{"label": "a"}, {"label": "b"}]}}
    group.attrs.update({"ome": attributes} if version == 3 else attributes)
    assert_array_equal(whole(path), VALUES, strict=True)
    info = inspect_stack(path)
    assert (info.voxel_size, info.channel_names, info.notes) == ((0.2, 0.1, 0.05), ("a", "b"), ())

    chunk = path / inside / "s0" / ("c/0/0/0/0/0" if version == 3 else "0.0.0.0.0")
    chunk.write_bytes(chunk.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_stack(path, channel=0, time=0)
    chunk.unlink()
    assert "1 of 6 chunks are absent" in inspect_stack(path).notes[0]


def test_an_oversized_zarr_is_refused(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(tmp_path / "huge.zarr", shape=(9000, 9000, 9000), dtype="u2")
    with pytest.raises(InputError, match="too large"):
        read_stack(tmp_path / "huge.zarr")
