import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from splitpsf.errors import InputError
from splitpsf.io import read_stack, write_image

lengths = st.floats(-2.99, 1.2).map(lambda exponent: 10**exponent)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.tuples(lengths, lengths, lengths))
def test_round_trip(tmp_path_factory, shape, voxel_size):
    path = tmp_path_factory.mktemp("image") / "image.tif"
    values = np.random.default_rng(0).normal(size=shape)
    write_image(path, values, voxel_size[-len(shape) :])
    stack = read_stack(path)
    assert stack.data.shape == (1, 1, *shape)[-3:]
    np.testing.assert_array_equal(stack.data.reshape(shape), values.astype(np.float32))
    found = stack.require_voxel_size()[-len(shape) :]
    assert found == pytest.approx(voxel_size[-len(shape) :], rel=1e-6)


@pytest.mark.parametrize(
    ("given_type", "stored"), [("u1", "u1"), (">u2", "u2"), ("f8", "f4"), ("i8", "f4")]
)
def test_types(tmp_path, given_type, stored):
    values = np.arange(36).reshape(3, 4, 3).astype(given_type)
    write_image(tmp_path / "image.tif", values, 0.1)
    found = tifffile.imread(tmp_path / "image.tif")
    np.testing.assert_array_equal(found, values.astype(stored), strict=True)


def test_another_library_finds_what_imagej_looks_for(tmp_path):
    write_image(tmp_path / "image.tif", np.ones((3, 4, 5)), (0.2, 0.08, 0.05))
    with Image.open(tmp_path / "image.tif") as image:
        assert (image.n_frames, image.size, image.mode) == (3, (5, 4), "F")
        assert (image.tag_v2[282], image.tag_v2[283]) == (20, 12.5)
        assert image.tag_v2[270].startswith("ImageJ=")
        assert {"slices=3", "spacing=0.2", "unit=um"} <= set(image.tag_v2[270].split())


def test_overwriting_must_be_asked_for(tmp_path):
    path = tmp_path / "image.tif"
    write_image(path, [1.0], 0.1)
    with pytest.raises(InputError, match="--overwrite"):
        write_image(path, [2.0], 0.1)
    write_image(path, [3.0], 0.1, overwrite=True)
    assert read_stack(path).data.item() == 3


@pytest.mark.parametrize(
    ("values", "voxel_size"),
    [
        (np.ones((2,) * 4), 1),
        ([], 1),
        ([1j], 1),
        ([1e300], 1),
        ([1], 0),
        ([1], (1, 1)),
        ([1], 1e-12),
    ],
)
def test_bad_arguments(tmp_path, values, voxel_size):
    with pytest.raises(InputError):
        write_image(tmp_path / "image.tif", values, voxel_size)
    assert not list(tmp_path.iterdir())
