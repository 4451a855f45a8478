"""Each page is filled with its own number, so the order can be checked by counting."""

import json
import struct

import numpy as np
import pytest
import tifffile

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames

COMMON = {
    "hChannels.channelSave": "[1;3]",
    "hRoiManager.imagingFovUm": "[-0.4 -0.6;0.4 -0.6;0.4 0.6;-0.4 0.6]",
    "hStackManager.numSlices": 3,
    "hStackManager.stackZStepSize": -0.5,
}
SLOW = {"hStackManager.framesPerSlice": 2, "hFastZ.enable": "false"}
FAST = {"hFastZ.enable": "true", "hFastZ.numDiscardFlybackFrames": 1}
FAST |= {"hFastZ.discardFlybackFrames": "true", "hStackManager.framesPerSlice": 50}
NEW_FAST = {"hStackManager.stackMode": "'fast'", "hStackManager.framesPerSlice": "Inf"}
NEW_FAST |= {
    "hStackManager.numFramesPerVolume": 3,
    "hStackManager.numFramesPerVolumeWithFlyback": 5,
}
AVERAGED = {"hStackManager.framesPerSlice": 8, "hScan2D.logAverageFactor": 8}


def write(path, frames, **options):
    pages = np.arange(2 * frames, dtype=np.int16)[:, None, None] * np.ones((6, 8), np.int16)
    with tifffile.TiffWriter(path, bigtiff=options.pop("bigtiff", False)) as writer:
        for page in pages:
            writer.write(page, metadata=None, **options)
    return path


def settings(keys):
    return "\n".join(f"SI.{key} = {value}" for key, value in (COMMON | keys).items())


def frames_of(path):
    """Return the number of the saved frame at each time and z, from the second channel."""
    return [((stack[:, 0, 0] - 1) / 2).tolist() for stack in read_frames(path, channel=1)]


@pytest.mark.parametrize(
    ("keys", "frames", "first", "expected", "note"),
    [
        (SLOW, 6, 1, [[0, 2, 4], [1, 3, 5]], None),
        (SLOW, 12, 1, [[0, 2, 4], [1, 3, 5], [6, 8, 10], [7, 9, 11]], None),
        (SLOW, 5, 1, [[0, 2], [1, 3]], "only 2 of its 3 slices"),
        (AVERAGED, 3, 1, [[0, 1, 2]], None),
        (AVERAGED, 3, 8, [[0, 1, 2]], None),
        (FAST, 8, 1, [[0, 1, 2], [4, 5, 6]], None),
        (FAST, 7, 1, [[0, 1, 2], [4, 5, 6]], None),
        (FAST, 6, 1, [[0, 1, 2]], "4 page(s)"),
        (FAST, 7, 11, [[2, 3, 4]], "left out"),
        ({"hStackManager.framesPerSlice": "Inf"}, 3, 1, [[0], [1], [2]], None),
        (NEW_FAST, 10, 1, [[0, 1, 2], [5, 6, 7]], None),
        (SLOW | {"hStackManager.enable": "false"}, 4, 1, [[0], [1], [2], [3]], None),
    ],
)
def test_interleaving(tmp_path, keys, frames, first, expected, note):
    description = f"frameNumbers = {first}\nframeNumberAcquisition = {first}"
    path = write(tmp_path / "a.tif", frames, software=settings(keys), description=description)
    assert frames_of(path) == expected
    info = inspect_stack(path)
    assert info.voxel_size == pytest.approx((0.5 if info.shape[0] > 1 else None, 0.2, 0.1))
    assert info.channel_names == ("Channel 1", "Channel 3")
    assert note in info.notes[0] if note else info.notes == ()


def test_the_header_before_the_first_page(tmp_path):
    text = settings(SLOW | {"objectiveResolution": 15}).encode() + b"\n\0"
    block = struct.pack("<4I", 0x07030301, 3, len(text), 0) + text
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as writer:
        writer.filehandle.write(block)
        for number in range(12):
            writer.write(np.full((6, 8), number, np.int16), metadata=None, software="SI.")
    assert frames_of(tmp_path / "a.tif") == [[0, 2, 4], [1, 3, 5]]
    assert "default of 15" in inspect_stack(tmp_path / "a.tif").notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {
            "description": "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=3\r"
            "state.acq.numberOfFrames=4\rstate.acq.averaging=1\rstate.acq.zStepSize=0.5\r"
        },
        {
            "description": "Frame Tag = 1\nscanimage.SI4.channelsSave = [1;2]\n"
            "scanimage.SI4.stackNumSlices = 3\nscanimage.SI4.stackZStepSize = 0.5\n"
        },
        {
            "software": json.dumps(
                {
                    "SI": {
                        "hChannels": {"channelSave": [1, 2]},
                        "hStackManager": {"numSlices": 3, "zs": [1, 1.5, 2]},
                    }
                }
            )
        },
    ],
)
def test_other_releases(tmp_path, options):
    path = write(tmp_path / "a.tif", 3, **options)
    assert frames_of(path) == [[0, 1, 2]]
    assert inspect_stack(path).voxel_size == (0.5, None, None)


def test_uneven_slices_have_no_step(tmp_path):
    path = write(tmp_path / "a.tif", 6, software=settings(SLOW | {"hStackManager.zs": "[0 1 5]"}))
    info = inspect_stack(path)
    assert info.voxel_size[0] is None and "not evenly spaced" in info.notes[0]


def test_the_middle_of_a_volume_is_refused(tmp_path):
    options = {"software": settings(SLOW), "description": "frameNumberAcquisition = 2"}
    with pytest.raises(InputError, match="part of one ScanImage volume"):
        inspect_stack(write(tmp_path / "a.tif", 4, **options))
