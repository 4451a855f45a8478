"""Each exact x-step against dense least squares."""

import numpy as np
import pylops
import pyproximal
import pytest

from splitpsf import Term, solve
from splitpsf.engine import ASB, Problem
from splitpsf.engine.choice import choose_x_step
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.operators import Convolution, Differences, GaussianBlur, GaussianDictionary, Structure

SHAPE = (6, 7)
rng = np.random.default_rng(0)
blur = GaussianBlur(SHAPE, 1.1)
forward = pylops.Gradient(SHAPE, kind="forward", sampling=(2.0, 0.5))
wide = pylops.MatrixMult(rng.normal(size=(9, 42)))
shift = pylops.FunctionOperator(
    lambda x: np.roll(x, 1) - 2 * x, lambda y: np.roll(y, -1) - 2 * y, 42
)

CASES = {
    "identity": ("diagonal", [None, None]),
    "mask": (
        "diagonal",
        [pylops.Restriction(42, [1, 5, 9]), pylops.Diagonal(rng.uniform(1, 2, 42))],
    ),
    "singular mask": ("diagonal", [pylops.Restriction(42, [1, 5, 9])]),
    "blur and gradient": ("dct", [blur, forward, None]),
    "scaled and composed": ("dct", [2.0 * blur @ blur, forward @ blur.H, None]),
    "singular gradient": ("dct", [forward]),
    "kernel sizes": ("dct", [GaussianDictionary(SHAPE, [(1, 1), (2, 3)]), None]),
    "scaled kernel sizes": (
        "dct",
        [3.0 * GaussianDictionary(SHAPE, [(1, 1), (2, 3), (1, 2)]), None],
    ),
    "periodic": (
        "fft",
        [
            Convolution(SHAPE, rng.normal(size=(3, 4)), periodic=True),
            Differences(SHAPE, periodic=True),
        ],
    ),
    "undeclared circulant": ("fft", [shift, None]),
    "wide": ("woodbury", [wide, 2.0 * wide, None]),
    "singular wide": ("cholesky", [wide]),
    "matrix and gradient": ("cholesky", [wide, forward]),
    "centred gradient": ("cg", [blur, pylops.Gradient(SHAPE), None]),
    "singular centred gradient": ("cg", [pylops.Gradient(SHAPE)]),
    "zero boundary": ("cg", [Convolution(SHAPE, np.ones((3, 3))), None]),
}


@pytest.mark.parametrize("case", CASES)
def test_x_step_minimises_the_misfit(case):
    name, operators = CASES[case]
    guess = np.zeros(SHAPE) if case == "identity" else None
    problem = Problem(
        [Term(pyproximal.L2(), each) for each in operators], tol=1e-6, guess=guess, fully_split=True
    )
    x_step, weights = choose_x_step(problem), (0.5, 7.0, 2.0)[: len(operators)]
    assert x_step.name == name
    targets = [np.random.default_rng(1).normal(size=part.size) for part in problem.parts]
    x = np.zeros(problem.size)
    for _ in range(30 if name == "cg" else 1):
        x, images = x_step(targets, weights, x)
    matrices = [np.eye(problem.size) if each is None else each.todense() for each in operators]
    stacked = np.vstack([np.sqrt(w) * matrix for w, matrix in zip(weights, matrices)])
    expected = np.linalg.lstsq(
        stacked, np.concatenate([np.sqrt(w) * t for w, t in zip(weights, targets)])
    )[0]
    np.testing.assert_allclose(x, expected, atol=1e-8)
    for image, matrix in zip(images, matrices):
        np.testing.assert_allclose(image, matrix @ x, atol=1e-10)


def ridge(operator, **claim):
    data = np.random.default_rng(2).normal(size=42)
    matrix = operator.todense()
    terms = [Term(pyproximal.L2(b=data), operator, **claim), Term(pyproximal.L2(sigma=0.1))]
    return terms, np.linalg.solve(matrix.T @ matrix + 0.1 * np.eye(42), matrix.T @ data)


def test_a_declaration_gives_a_flat_operator_its_grid():
    flat = pylops.FunctionOperator(blur.matvec, blur.rmatvec, 42)
    assert solve(ridge(flat)[0]).x_step == "cg"
    terms, expected = ridge(flat, structure=Structure("dct", spectrum=blur.spectrum))
    result = solve(terms, tol=1e-8)
    assert result.x_step == "dct"
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    "claim",
    [
        Structure("dct", spectrum=blur.spectrum),
        Structure("fft", gram=np.ones(5)),
        Structure("diagonal", gram=np.ones(SHAPE)),
    ],
)
def test_a_false_declaration_is_not_trusted(claim):
    terms, expected = ridge(Convolution(SHAPE, np.ones((3, 3)) / 9), structure=claim)
    with pytest.warns(SplitPSFWarning, match="declared"):
        result = solve(terms, tol=1e-8)
    np.testing.assert_allclose(result.x.ravel(), expected, atol=1e-6)


def test_an_x_step_of_ones_own_is_used_and_checked():
    terms, expected = ridge(blur)
    gram = blur.todense() @ blur.todense()
    own = ASB(x_step=lambda right, w: np.linalg.solve(w[0] * gram + w[1] * np.eye(42), right))
    result = solve(terms, tol=1e-8, scheme=own)
    assert result.x_step == "custom"
    np.testing.assert_allclose(result.x.ravel(), expected, atol=1e-6)
    with pytest.raises(InputError, match="x_step"):
        solve(terms, scheme=ASB(x_step=lambda right, w: right))
