import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from splitpsf.errors import InputError
from splitpsf.operators import VaryingConvolution


def dense(shape, kernels, nodes):
    """Place each source's own kernel, one column at a time."""
    local, columns = RegularGridInterpolator(nodes, kernels), []
    for source in np.ndindex(shape):
        (kernel,) = local([[np.clip(at, x[0], x[-1]) for at, x in zip(source[-2:], nodes)]])
        image = np.zeros(np.add(shape, kernel.shape))
        image[tuple(slice(at, at + n) for at, n in zip(source, kernel.shape))] = kernel
        inner = tuple(slice(taps // 2, taps // 2 + n) for taps, n in zip(kernel.shape, shape))
        columns.append(image[inner].ravel())
    return np.transpose(columns)


@given(st.sampled_from([(7, 9), (3, 8, 5)]), st.integers(1, 8), st.integers(0, 999))
def test_it_and_its_adjoint_match_a_dense_matrix(shape, taps, seed):
    rng = np.random.default_rng(seed)
    nodes = [np.sort(rng.uniform(-4, n + 4, rng.integers(2, 5))) for n in shape[-2:]]
    kernels = rng.random((*map(len, nodes), *rng.integers(1, taps + 1, len(shape))))
    blur, matrix = VaryingConvolution(shape, kernels, nodes), dense(shape, kernels, nodes)
    x = rng.normal(size=len(matrix))
    np.testing.assert_allclose(blur @ x, matrix @ x, atol=1e-11)
    np.testing.assert_allclose(blur.H @ x, matrix.T @ x, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "nodes", "word"),
    [((9,), [[0, 1], [0, 1]], "kernels"), ((9, 9), [[1, 0], [0, 1]], "ascending")],
)
def test_bad_input_is_named(shape, nodes, word):
    with pytest.raises(InputError, match=word):
        VaryingConvolution(shape, np.ones((2, 2, 3, 3)), nodes)
