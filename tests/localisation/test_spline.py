import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.localisation.spline import _sample_loops, sample, scratch_for
from splitpsf.localisation.spot import Spot
from splitpsf.optics import GaussianMixture, Grid

PSF = GaussianMixture([2, 1], [[0, 0, 0], [0.2, 0.03, -0.05]], [[0.3, 0.1, 0.1], [0.4, 0.2, 0.15]])
GRID = Grid((3, 4, 6), (0.2, 0.15, 0.08))
SPOT = Spot(PSF, Grid((32, 32, 32), GRID.voxel_size))


@given(st.tuples(st.floats(-12, 12), st.floats(-8, 8), st.floats(-12, 12)))
def test_the_table_gives_the_psf_and_its_slopes(position):
    axes = [x[None] for x in GRID.axes(position * SPOT.unit - SPOT.anchor)]
    exact = GRID.voxel_volume / SPOT.peak * PSF.with_gradient(axes).reshape(4, -1)
    exact[1:] *= -SPOT.unit[:, None]
    for version in (sample, _sample_loops):
        out = np.full(exact.shape, np.nan, np.float32)
        version(
            SPOT.table,
            np.eye(2, 4, -1),
            (1.0, *position),
            GRID.shape,
            out,
            scratch_for(SPOT.table),
            True,
        )
        np.testing.assert_allclose(out[0], exact[0], atol=1e-3)
        np.testing.assert_allclose(out[1:], exact[1:], atol=5e-3)
