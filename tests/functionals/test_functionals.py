"""Each prox against brute-force minimisation."""

from decimal import Decimal, getcontext

import numpy as np
import pyproximal
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import InputError
from splitpsf.functionals import SCAD, Huber, Log1, Poisson, deviance

LINE = np.linspace(-40, 60, 200_001)


def assert_minimises(functional, values, x, tau):
    found = functional.prox(np.array([x]), tau)
    cost = tau * functional(found) + (found[0] - x) ** 2 / 2
    assert cost <= np.min(tau * values + (LINE - x) ** 2 / 2) + 1e-9


@given(st.integers(0, 30), st.floats(0, 9), st.floats(-30, 30), st.floats(0.01, 50))
def test_poisson_prox(count, background, x, tau):
    values = scipy.special.kl_div(count, LINE + background)
    assert_minimises(Poisson([count], background), values, x, tau)


@given(st.floats(-8, 8), st.floats(0.01, 8))
def test_corrected_proxes(x, tau):
    assert_minimises(Huber(0.7), scipy.special.huber(0.7, LINE) / 0.7, x, tau)
    assert_minimises(Log1(0.6, 0.1), 0.6 * np.log(np.abs(LINE) + 0.1), x, tau)
    assert_minimises(SCAD(0.8), pyproximal.SCAD(0.8).elementwise(LINE), x, tau)


@pytest.mark.parametrize(
    ("theirs", "ours", "x", "tau"),
    [
        (pyproximal.Huber(1.0), Huber(1.0), 1.5, 2.0),
        (pyproximal.Log1(1.0, 0.1), Log1(1.0, 0.1), 3.0, 1.0),
        (pyproximal.SCAD(1.0), SCAD(1.0), 5.5, 5.0),
    ],
)
def test_pyproximal_still_needs_the_correction(theirs, ours, x, tau):
    def cost(functional):
        found = functional.prox(np.array([x]), tau)
        return tau * ours(found) + (found[0] - x) ** 2 / 2

    assert cost(ours) < cost(theirs) - 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_poisson_prox_does_not_cancel(dtype):
    getcontext().prec = 60
    linear = Decimal(1) + Decimal(10) ** 9
    root = float(((linear**2 + 12).sqrt() - linear) / 2)
    found = Poisson([3]).prox(np.array([-1e9], dtype), 1.0)
    assert found.dtype == dtype
    assert found[0] == pytest.approx(root, rel=1e-6, abs=0)


def test_large_arrays_match_scipy():
    rng = np.random.default_rng(0)
    counts, x, background = (
        rng.poisson(2, 300_001),
        rng.uniform(0, 4, 300_001),
        rng.uniform(0.1, 1, 300_001),
    )
    poisson = Poisson(counts, background)
    assert poisson(x) == pytest.approx(scipy.special.kl_div(counts, x + background).sum())
    found = poisson.prox(x, 0.3)
    inside = found + background > 1e-9
    np.testing.assert_allclose((0.3 * poisson.grad(found) + found - x)[inside], 0, atol=1e-9)


def test_masked_voxels_are_ignored():
    poisson = Poisson([4, np.nan, -1], 1, mask=np.array([False, True, True]))
    x = np.array([2.0, -7, 3])
    assert poisson(x) == pytest.approx(deviance([4], [3]))
    np.testing.assert_array_equal(poisson.prox(x, 2.0)[1:], x[1:])
    np.testing.assert_array_equal(poisson.grad(x)[1:], 0)


def test_deviance_outside_its_domain():
    assert [deviance([n], [mu]) for n, mu in [(0, 0), (1, 0), (0, -1)]] == pytest.approx(
        [0, np.inf, np.inf]
    )


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Poisson([1, np.nan]), "counts"),
        (lambda: Poisson([1, -1]), "counts"),
        (lambda: Poisson([1, 2], background=-1), "background"),
        (lambda: Poisson([1, 2], background=[1, 2, 3]), "background"),
        (lambda: Poisson([1, 2], mask=[True]), "mask"),
        (lambda: Poisson([1, 2], mask=[True, True]), "mask"),
        (lambda: Poisson([1, 2]).prox(np.ones(2), np.nan), "tau"),
        (lambda: Poisson([1, 2]).prox(np.ones(3), 1.0), "shape"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(InputError, match=named):
        build()
