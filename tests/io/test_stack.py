import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import tifffile

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames, read_stack

VALUES = np.random.default_rng(0).integers(0, 4096, (3, 2, 5, 6, 7), dtype=np.uint16)

# File: series, channels, times, shape and voxel size.
SAMPLES = {
    "beads/widefield_dim.tif": (1, 1, 1, (21, 128, 128), (0.3, 0.08735, 0.08735)),
    "beads/widefield_deep.tif": (1, 1, 1, (101, 128, 128), (0.1, 0.097, 0.097)),
    "beads/confocal_4_beads.tif": (1, 1, 1, (41, 150, 150), (0.125, 0.022492, 0.022492)),
    "beads/astigmatic_field": (1, 1, 1, (80, 593, 593), (None, None, None)),
    "beads/processed_z_as_time.ome.tif": (1, 1, 61, (1, 61, 61), (0.05, 0.072, 0.074)),
    "formats/micromanager_no_z.ome.tif": (2, 1, 10, (1, 256, 256), (None, 5.2304, 5.2304)),
    "formats/nikon.nd2": (1, 2, 3, (10, 31, 38), (0.5, 0.167809, 0.167809)),
    "formats/zeiss.czi": (1, 2, 3, (5, 170, 240), (0.32, 0.0905767, 0.0905767)),
    "formats/deltavision.dv": (1, 2, 1, (17, 128, 128), (0.3, 0.13262, 0.13262)),
    "formats/leica_xz.lif": (3, 2, 1, (128, 23, 128), (0.14028, 0.22906, 0.14028)),
}
LIBRARIES = {".nd2": "nd2", ".czi": "pylibCZIrw", ".dv": "mrc", ".lif": "liffile"}


def sample(data, name):
    path = data / name
    pytest.importorskip(LIBRARIES.get(path.suffix, "tifffile"))
    return path


@pytest.fixture
def hyperstack(tmp_path):
    path = tmp_path / "stack.ome.tif"
    metadata = {"axes": "TCZYX", "Channel": {"Name": ["GFP", "RFP"]}}
    metadata |= {"PhysicalSizeX": 0.06, "PhysicalSizeY": 0.07}
    tifffile.imwrite(path, VALUES, metadata=metadata)
    return path


@pytest.mark.parametrize("name", SAMPLES)
def test_samples(data, name, capfd):
    path = sample(data, name)
    series = min(1, SAMPLES[name][0] - 1)
    stack = read_stack(path, series=series, channel=0, time=0)
    info = stack.info
    assert info == inspect_stack(path, series=series)
    assert (info.series, info.channels, info.times, info.shape) == SAMPLES[name][:4]
    np.testing.assert_allclose(*np.array([info.voxel_size, SAMPLES[name][4]], float), rtol=1e-4)
    assert (stack.data.shape, stack.data.dtype) == (info.shape, info.dtype)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", [name for name in SAMPLES if "." in name])
@pytest.mark.parametrize("kept", [0.0002, 0.5, 0.97])
def test_truncated_samples(data, tmp_path, name, kept, capfd, caplog):
    path = sample(data, name)
    cut = tmp_path / path.name
    cut.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        inspect_stack(cut)
    assert capfd.readouterr().err == caplog.text == ""


def test_every_lacking_choice_is_asked_for_at_once(hyperstack):
    with pytest.raises(InputError, match=r"0: 'GFP', 1: 'RFP'.*3 times.*--channel N and --time N"):
        read_stack(hyperstack, time_as_z=True)
    with pytest.raises(InputError, match="--channel"):
        read_frames(hyperstack)


@pytest.mark.parametrize(
    "choice", [{"channel": 2}, {"channel": -1}, {"channel": 0.5}, {"time": 3}, {"series": 1}]
)
def test_choices_out_of_range(hyperstack, choice):
    with pytest.raises(InputError, match=f"--{next(iter(choice))} must be"):
        read_stack(hyperstack, **{"channel": 0, "time": 0} | choice)


def test_voxel_size_is_asked_for_and_a_given_one_wins(hyperstack):
    with pytest.raises(InputError, match=r"for z .*--voxel-size Z Y X"):
        read_stack(hyperstack, channel=0, time=0).require_voxel_size()
    stack = read_stack(hyperstack, channel=0, time=0, voxel_size=(0.3, 0.2, 0.1))
    assert stack.require_voxel_size() == (0.3, 0.2, 0.1)
    assert stack.info.sources["voxel_size"] == "--voxel-size"
    for bad in [(1, 1), (1, 0, 1), (1, np.nan, 1)]:
        with pytest.raises(InputError, match="--voxel-size"):
            inspect_stack(hyperstack, voxel_size=bad)


def test_time_as_z(tmp_path):
    path, movie = tmp_path / "movie.tif", VALUES[0, 0]
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(path, movie, imagej=True, resolution=(10, 5), metadata=metadata)
    with pytest.raises(InputError, match="--time"):
        read_stack(path)
    stack = read_stack(path, time_as_z=True)
    np.testing.assert_array_equal(stack.data, movie)
    assert (stack.info.z_assumed, stack.info.times) == (True, 1)
    assert "taken as z" in stack.info.notes[0]
    plane = read_stack(path, time=2, time_as_z=True)
    np.testing.assert_array_equal(plane.data, movie[2:3])
    assert not plane.info.z_assumed
    assert plane.require_voxel_size() == (0.2, 0.2, 0.1)


def test_json(hyperstack):
    found = json.loads(json.dumps(inspect_stack(hyperstack).to_dict()))
    assert (found["shape"], found["voxel_size"]) == ([5, 6, 7], [None, 0.07, 0.06])
    assert (found["channels"], found["times"], found["dtype"]) == (2, 3, "uint16")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_movie_is_streamed_past_the_size_limit(tmp_path, monkeypatch, compression):
    path = tmp_path / "movie.tif"
    movie = np.broadcast_to(np.arange(60, dtype="f4")[:, None, None], (60, 256, 256))
    tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TYX"}, compression=compression)
    monkeypatch.setattr("splitpsf.io.stack.MAX_VOXELS", 256 * 256)
    frames = read_frames(path)
    tracemalloc.start()
    means = [frame.mean() for frame in frames]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert means == list(range(60))
    assert peak < movie.size * 4 / 5
    with pytest.raises(InputError, match="too large"):
        read_stack(path, time_as_z=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "is empty"), (b"x,y\n1,2\n", "not an image")],
)
@pytest.mark.parametrize("read", [inspect_stack, read_stack, read_frames])
def test_files_that_are_no_image(tmp_path, read, content, message):
    path = tmp_path / "stack.tif"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"stack\.tif.*{message}"):
        read(path)


@pytest.mark.parametrize(
    ("head", "module"),
    [
        (b"\xda\xce\xbe\x0a", "nd2"),
        (b"ZISRAWFILE", "pylibCZIrw.czi"),
        (b"\x70\0\0\0\0\0\0\0*", "liffile"),
        (bytes(96) + b"\xa0\xc0", "mrc"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, head, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "stack").write_bytes(head)
    with pytest.raises(InputError, match=r'pip install -e "\.\[formats\]"'):
        inspect_stack(tmp_path / "stack")


def test_reading_loads_no_heavy_library(hyperstack):
    script = (
        "import sys; from splitpsf.io import read_stack;"
        "read_stack(sys.argv[1], channel=0, time=0);"
        "print({'scipy', 'pylops', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, hyperstack]).strip() == b"set()"
