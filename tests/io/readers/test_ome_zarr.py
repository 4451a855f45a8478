import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_stack

zarr = pytest.importorskip("zarr")
VALUES = np.random.default_rng(0).integers(1, 4096, (2, 5, 6, 7), dtype=np.uint16)
SIZE = (0.2, 0.1, 0.05)
SCALE = {"type": "scale", "scale": [1, *SIZE]}


def axes(names="czyx", first="channel", unit="micrometer"):
    space = [{"name": name, "type": "space", "unit": unit} for name in names[1:]]
    return [{"name": names[0], "type": first}, *space]


def level(*steps):
    return {"datasets": [{"path": "0", "coordinateTransformations": list(steps)}]}


def write(path, pyramid=None, version=3, **options):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("0", data=VALUES, **{"chunks": (1, 2, 4, 4)} | options)
    attributes = {"multiscales": [pyramid or {"axes": axes()} | level(SCALE)]}
    group.attrs.update({"ome": attributes} if version == 3 else attributes)
    return path


def check(path, size=SIZE, **choice):
    stack = read_stack(path, **choice or {"channel": 1})
    assert_array_equal(stack.data, VALUES[1])
    assert stack.info.voxel_size == pytest.approx(size)
    return stack.info.notes


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("with_folder", [False, True])
def test_zipped(tmp_path, version, with_folder):
    store = write(tmp_path / "a.ome.zarr", version=version, compressors=blosc(version))
    parts = (tmp_path, store.name) if with_folder else (store,)
    assert check(shutil.make_archive(tmp_path / "whole", "zip", *parts)) == ()
    chunk = store / "0" / ("c/1/0/0/0" if version == 3 else "1.0.0.0")
    chunk.write_bytes(chunk.read_bytes()[:-5])
    with pytest.raises(InputError, match="cut short"):
        check(shutil.make_archive(tmp_path / "cut", "zip", *parts))
    chunk.unlink()
    lacking = shutil.make_archive(tmp_path / "lacking", "zip", *parts)
    assert "1 of 24 chunks" in inspect_stack(lacking).notes[0]


def blosc(version):
    return zarr.codecs.BloscCodec() if version == 3 else {"id": "blosc"}


def test_a_zip_of_something_else(tmp_path):
    np.savez(tmp_path / "a.npz", VALUES)
    with pytest.raises(InputError, match="unpack it"):
        inspect_stack(tmp_path / "a.npz")


def test_shards_that_reach_past_the_edge(tmp_path):
    path = write(tmp_path / "a.zarr", shards=(1, 4, 8, 16))
    assert check(path) == ()
    (path / "0/c/0/1/0/0").unlink()
    assert "1 of 4 shards" in check(path)[0]


@pytest.mark.parametrize(
    ("described", "choice"),
    [
        (axes(["stain", "depth", "row", "column"]), {"channel": 1}),
        (axes(["z", "c", "t", "x"]), {"channel": 1}),
        (axes("czyx", "time"), {"time": 1}),
        (axes("vzyx", "angle"), {"series": 1}),
    ],
)
def test_axes_are_known_by_type(tmp_path, described, choice):
    assert check(write(tmp_path / "a.zarr", {"axes": described} | level(SCALE)), **choice) == ()


SEQUENCE = {"type": "sequence", "transformations": [SCALE, {"type": "translation"}]}
DOUBLE = {"type": "scale", "scale": [1, 2, 2, 2]}


@pytest.mark.parametrize("refer", [lambda name: name, lambda name: {"name": name}])
@pytest.mark.parametrize(
    ("step", "onward", "other", "size", "noted"),
    [
        (SCALE, None, "other", SIZE, False),
        (SEQUENCE, {"type": "rotation"}, "other", SIZE, False),
        (SCALE, DOUBLE, "expanded", SIZE, True),
        (SCALE, DOUBLE, "physical", (0.4, 0.2, 0.1), False),
        ({"type": "identity"}, SCALE, "other", SIZE, False),
        ({"type": "affine"}, None, "other", (None, None, None), False),
    ],
)
def test_version_0_6(tmp_path, refer, step, onward, other, size, noted):
    pyramid = level(step | {"output": refer("own")})
    pyramid["coordinateSystems"] = [{"name": name, "axes": axes()} for name in ("own", other)]
    if onward:
        ends = {"input": refer("own"), "output": refer(other)}
        pyramid["coordinateTransformations"] = [onward | ends]
    assert bool(check(write(tmp_path / "a.zarr", pyramid), size)) == noted
