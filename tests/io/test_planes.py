import numpy as np
import pytest
import tifffile

from splitpsf.io.planes import read_planes


@pytest.mark.parametrize("axes", ["TZCYX", "ZCTYX"])
def test_planes_come_time_by_time_whatever_the_order_in_the_file(tmp_path, axes):
    values = np.arange(2 * 3 * 2 * 5 * 6, dtype="u2").reshape(2, 3, 2, 5, 6)
    stored = values.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, metadata={"axes": axes})
    planes = list(read_planes(tmp_path / "a.ome.tif", channel=1))
    np.testing.assert_array_equal(planes, values[:, :, 1].reshape(6, 1, 5, 6))
    planes = list(read_planes(tmp_path / "a.ome.tif", channel=0, time=1))
    np.testing.assert_array_equal(planes, values[1, :, :1])
