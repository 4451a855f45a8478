"""Untuned runs against CVXPY, on data of very different scales."""

import warnings
from functools import cache

import numpy as np
import pytest

from splitpsf import solve
from splitpsf.engine import ASB, LinearisedASB
from tests.engine.catalogue import CATALOGUE, optimum


def build(name, scale=1.0):
    return CATALOGUE[name](scale, np.random.default_rng(0))


@cache
def reference(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return optimum(build(name)[2])


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("name", CATALOGUE)
def test_reaches_the_optimum(name, scale):
    terms, power, _ = build(name, scale)
    expected = scale**power * reference(name)
    assert solve(terms).objective == pytest.approx(expected, rel=1e-3)
    assert solve(terms, tol=1e-7).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scheme", [LinearisedASB(), ASB(relaxation=1.0, anderson=False)])
@pytest.mark.parametrize(
    "name", ["poisson_l1", "poisson_tv", "wide_lasso", "tv_inpainting", "unstructured_poisson"]
)
def test_other_schemes_reach_it_too(name, scheme):
    assert solve(build(name)[0], scheme=scheme).objective == pytest.approx(
        reference(name), rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "x_step"),
    [
        ("poisson_tv", "dct"),
        ("two_kernel_sizes", "dct"),
        ("two_regularisers", "dct"),
        ("periodic_deconvolution", "fft"),
        ("tall_lasso", "cholesky"),
        ("singular_least_squares", "cholesky"),
        ("wide_lasso", "woodbury"),
        ("tv_inpainting", "cg"),
        ("unstructured_poisson", "cg"),
    ],
)
def test_names_its_x_step(name, x_step):
    assert solve(build(name)[0], callback=lambda _: True).x_step == x_step


@pytest.mark.parametrize("name", ["poisson_tv", "wide_lasso", "tv_denoising_on_a_pedestal"])
def test_extreme_scales_take_about_as_many_iterations(name):
    counts = [solve(build(name, scale)[0]).iterations for scale in (1e-9, 1.0, 1e9)]
    assert max(counts) <= 2 * min(counts)
