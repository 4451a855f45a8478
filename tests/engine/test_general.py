"""Matrices, complex numbers, smooth terms, several unknowns and unmatched adjoints."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit

from benchmarks.scaled_problems import FORMS, optimum
from splitpsf import Poisson, Prox, Smooth, Term, solve
from splitpsf.engine import ASB, LinearisedASB
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.operators import Convolution, Differences, GaussianBlur
from tests.engine.catalogue import SHAPE, SIZE, picture, spikes, tv
from tests.engine.test_honesty import DATA, MATRIX, assert_optimal, forms, rng


def complex_normal(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    "form",
    [
        *FORMS.values(),
        scipy.sparse.coo_matrix,
        lambda a: a.astype(int),
        lambda a: scipy.sparse.csr_matrix(a).todense(),
        lambda a: pylops.MatrixMult(scipy.sparse.csc_array(a)),
        lambda a: pylops.VStack([pylops.MatrixMult(a[:7]), pylops.MatrixMult(a[7:])]),
        lambda a: pylops.HStack([pylops.MatrixMult(a[:, :3]), pylops.MatrixMult(a[:, 3:])]),
    ],
)
def test_a_lone_operator_of_any_kind(form):
    matrix = np.round(3 * MATRIX)
    result = solve([Term(pp.L2(b=DATA), form(matrix))], tol=1e-8)
    np.testing.assert_allclose(result.x.ravel(), np.linalg.lstsq(matrix, DATA)[0], atol=1e-6)


def test_a_stack_of_functionals_on_a_stack_of_operators():
    units, x = np.logspace(-3, 4, 10), cp.Variable(10)
    both = pp.VStack([pp.L2(b=DATA), pp.L1(2 * units)], nn=[30, 10])
    stack = pylops.VStack([pylops.MatrixMult(MATRIX * units), pylops.Identity(10)])
    best = optimum(cp.sum_squares(MATRIX @ x - DATA) / 2 + 2 * cp.norm1(x))
    assert_optimal(solve([Term(both, stack)]), best)


@pytest.mark.parametrize(("banded", "x_step"), [(True, "sparse"), (False, "cg")])
def test_a_sparse_matrix_stays_sparse_and_cost_decides(banded, x_step, monkeypatch):
    size = 2500
    others = (
        scipy.sparse.eye_array(size, k=3)
        if banded
        else scipy.sparse.random_array((size, size), density=0.002, rng=0)
    )
    matrix = (3 * scipy.sparse.eye_array(size) + others).tocsr()
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array, scipy.sparse.coo_array):
        monkeypatch.setattr(kind, "toarray", lambda *_: pytest.fail("made dense"))
    data = rng(0).normal(size=size)
    result = solve([Term(pp.L2(b=data), matrix), Term(pp.L2())], tol=1e-7, scheme=ASB())
    assert result.x_step == x_step
    np.testing.assert_allclose(matrix.T @ (data - matrix @ result.x), result.x, atol=1e-4)


def test_tomography_from_a_sparse_matrix():
    y, x = np.indices(SHAPE).reshape(2, -1)
    rays = [np.round(x * np.cos(a) + y * np.sin(a) + 16).astype(int) for a in np.arange(6) / 2]
    radon = scipy.sparse.vstack(
        [scipy.sparse.coo_array((np.ones(SIZE), (r, np.arange(SIZE))), (40, SIZE)) for r in rays]
    )
    data = radon @ picture(rng(0)).ravel() + 0.1 * rng(1).normal(size=240)
    terms = [Term(pp.L2(b=data), radon), Term(pp.L21(2, 0.3), Differences(SHAPE)), Term(pp.Box(0))]
    v = cp.Variable(SIZE, nonneg=True)
    assert_optimal(solve(terms), optimum(cp.sum_squares(radon @ v - data) / 2 + 0.3 * tv(v)))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_undersampled_fourier_data_get_the_fft(real, dtype):
    shape, random = (8, 10), rng(0)
    seen = np.flatnonzero(random.random(80) < 0.5)
    transform = pylops.signalprocessing.FFT2D(shape, norm="ortho", engine="scipy", dtype=dtype)
    fourier = pylops.Restriction(80, seen, dtype=dtype) @ transform
    matrix = np.fft.fft2(np.eye(80).reshape(80, *shape), norm="ortho").reshape(80, 80).T[seen]
    image = np.kron(complex_normal(random, 2, 2), np.ones((4, 5))).ravel()
    data = (matrix @ image + 0.05 * complex_normal(random, seen.size)).astype(dtype)
    gradient = Differences(shape, periodic=True)
    result = solve([Term(pp.L2(b=data), fourier), Term(pp.L21(2, 0.05), gradient)], real=real)

    re, im = cp.Variable(80), np.zeros(80) if real else cp.Variable(80)
    slopes = cp.hstack([gradient.todense() @ re, gradient.todense() @ im])
    lengths = cp.norm(cp.reshape(slopes, (4, 80), "C"), axis=0)
    fit = cp.sum_squares(matrix @ (re + 1j * im) - data) / 2
    assert_optimal(result, optimum(fit + 0.05 * cp.sum(lengths)))
    assert (result.x_step, result.x.shape) == ("fft", shape)
    assert result.x.dtype == (np.finfo(dtype).dtype if real else dtype)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    "form",
    [
        *FORMS.values(),
        # Its dtype claims that it is real.
        lambda a: pylops.FunctionOperator(lambda x: a @ x, lambda y: a.conj().T @ y, *a.shape),
    ],
)
def test_a_complex_lasso_in_other_units(form, real):
    matrix, data, units = (
        complex_normal(rng(0), 20, 8),
        complex_normal(rng(1), 20),
        np.logspace(-3, 4, 8),
    )
    terms = [Term(pp.L2(b=data), form(matrix * units)), Term(pp.L1(3 * units))]
    x = cp.Variable(8, complex=not real)
    best = optimum(cp.sum_squares(matrix @ x - data) / 2 + 3 * cp.norm1(x))
    result = solve(terms, real=real)
    assert_optimal(result, best)
    assert solve(terms, real=real, start=result.state).iterations <= 11
    assert_optimal(solve(terms, real=real, scheme=LinearisedASB()), best)


def test_complex_data_pass_through_real_operators():
    data = complex_normal(rng(0), *SHAPE)
    blur, slope = GaussianBlur(SHAPE, 1.0), pylops.FirstDerivative(SHAPE, kind="forward")
    normal = sum(each.todense().T @ each.todense() for each in (blur, slope))
    terms = [Term(pp.L2(b=data), blur), Term(pp.L2(), slope)]
    result = solve(terms, tol=1e-8)
    assert result.x_step == "dct"
    expected = np.linalg.solve(normal, blur @ data.ravel())
    np.testing.assert_allclose(result.x.ravel(), expected, atol=1e-5)
    grams = [each.todense().T @ each.todense() for each in (blur, slope)]
    own = ASB(x_step=lambda right, w: np.linalg.solve(w[0] * grams[0] + w[1] * grams[1], right))
    np.testing.assert_allclose(solve(terms, tol=1e-8, scheme=own).x.ravel(), expected, atol=1e-5)


def test_a_real_fft_has_a_real_unknown():
    transform = pylops.signalprocessing.FFT(30, real=True)
    result = solve([Term(pp.L2(b=transform @ DATA), transform), Term(pp.Box(0))], tol=1e-8)
    np.testing.assert_allclose(result.x, np.maximum(DATA, 0), atol=1e-6)


@forms
def test_sparse_logistic_regression(form):
    signs, x = np.sign(DATA), cp.Variable(10)
    loss = Smooth(lambda u: np.logaddexp(0, -signs * u).sum(), lambda u: -signs * expit(-signs * u))
    best = optimum(cp.sum(cp.logistic(-cp.multiply(signs, MATRIX @ x))) + cp.norm1(x))
    assert_optimal(solve([Term(loss, form(MATRIX)), Term(pp.L1())]), best)


def test_a_functional_with_a_gradient_alone():
    class Misfit(pp.ProxOperator):
        def __call__(self, x):
            return np.sum((MATRIX @ x - DATA) ** 2) / 2

        def grad(self, x):
            return MATRIX.T @ (MATRIX @ x - DATA)

    best = solve([Term(pp.L2(b=DATA), MATRIX), Term(pp.L1())], tol=1e-8).objective
    assert_optimal(solve([Term(Misfit()), Term(pp.L1())], start=np.zeros(10)), best)


def test_a_smooth_term_keeps_to_its_domain_and_sees_its_shape():
    weights = np.arange(1.0, 7).reshape(2, 3)
    barrier = Smooth(lambda x: -np.sum(weights * np.log(x)), lambda x: -weights / x)
    result = solve([Term(barrier), Term(pp.L1(2.0))], start=np.zeros((2, 3)), tol=1e-8)
    np.testing.assert_allclose(result.x, weights / 2, rtol=1e-6)
    root = np.sqrt(1 + 8 * weights)
    np.testing.assert_allclose(barrier.prox(-np.ones((2, 3)), 2.0), (root - 1) / 2, rtol=1e-9)


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("periodic", [False, True])
def test_stars_on_a_smooth_sky(periodic, unit):
    kernel = rng(0).dirichlet(np.ones(9)).reshape(3, 3)
    blur = Convolution(SHAPE, kernel, periodic=True) if periodic else GaussianBlur(SHAPE, 1.0)
    gradient = Differences(SHAPE, periodic=periodic)
    image = blur @ (5 * spikes(rng(1))) + picture(rng(2)).ravel() + 0.05 * rng(3).normal(size=SIZE)
    terms = [
        Term(pp.L2(b=image), {"stars": blur, "sky": unit}),
        Term(pp.L1(0.1), "stars"),
        Term(pp.Box(0), "stars"),
        Term(pp.L21(2, 0.3 * unit), {"sky": gradient}),
    ]
    result = solve(terms)
    stars, sky = cp.Variable(SIZE, nonneg=True), cp.Variable(SIZE)
    fit = cp.sum_squares(blur.todense() @ stars + sky - image) / 2
    assert_optimal(result, optimum(fit + 0.1 * cp.sum(stars) + 0.3 * tv(sky, gradient)))
    assert result.x_step == ("fft" if periodic else "dct")
    assert result.iterations < 300
    assert {name: x.shape for name, x in result.x.items()} == {"stars": SHAPE, "sky": SHAPE}
    assert result.x["stars"].min() == 0
    assert solve(terms, start=result.state).iterations <= 11
    assert_optimal(solve(terms, start=result.x), result.objective)


def test_an_auxiliary_field_is_left_out_and_keeps_the_fft():
    data, gradient = (
        picture(rng(0)) + 0.1 * rng(1).normal(size=SHAPE),
        Differences(SHAPE, periodic=True),
    )
    result = solve(
        [
            Term(pp.L2(b=data)),
            Term(pp.L21(2, 0.1), {"x": gradient, "_field": -1}),
            Term(pp.L2(sigma=2.0), "_field"),
        ]
    )
    x, field = cp.Variable(SIZE), cp.Variable(2 * SIZE)
    rest = cp.norm(cp.reshape(gradient.todense() @ x - field, (2, SIZE), "C"), axis=0)
    fit = cp.sum_squares(x - data.ravel()) / 2
    assert_optimal(result, optimum(fit + 0.1 * cp.sum(rest) + cp.sum_squares(field)))
    assert (result.x.shape, result.x_step) == (SHAPE, "fft")


@forms
def test_unknowns_of_different_sizes_and_units(form):
    terms = [
        Term(
            pp.L2(b=DATA), {"slopes": form(1e5 * MATRIX), "level": np.ones((30, 1)), "outliers": 1}
        ),
        Term(pp.L1(1e5), "slopes"),
        Term(pp.L1(0.5), "outliers"),
    ]
    slopes, level, outliers = cp.Variable(10), cp.Variable(), cp.Variable(30)
    fit = cp.sum_squares(MATRIX @ slopes + level + outliers - DATA) / 2
    assert_optimal(solve(terms), optimum(fit + cp.norm1(slopes) + 0.5 * cp.norm1(outliers)))


@pytest.mark.parametrize("size", [12, 36])
def test_an_unmatched_pair_of_projectors(size):
    shape = size, size
    blur, other = (Convolution(shape, np.outer(k, k)) for k in ([1, 2, 1], [1.03, 1.94, 1.03]))
    pair = pylops.FunctionOperator(blur.matvec, lambda y: 0.2 * other.rmatvec(y), size**2)
    data = blur @ np.tri(size).ravel() + rng(0).normal(size=size**2)
    penalty = Term(pp.L21(2, 3.0), Differences(shape))
    with pytest.raises(InputError, match="approximate_adjoint=True"):
        solve([Term(pp.L2(b=data), pair), penalty])
    result = solve([Term(pp.L2(b=data), pair, approximate_adjoint=True), penalty])
    best = solve([Term(pp.L2(b=data), blur), penalty]).objective
    assert result.converged
    assert result.objective == pytest.approx(best, rel=2e-4 if size == 12 else 2e-3)


@pytest.mark.parametrize("draw", [lambda r, *n: r.normal(size=n), complex_normal])
def test_phase_retrieval_succeeds_from_a_random_start(draw):
    successes = 0
    for random in map(rng, range(10)):
        matrix, truth = draw(random, 160, 20), draw(random, 20)
        seen = np.abs(matrix @ truth)
        misfit = Prox(
            lambda v, tau, seen=seen: np.sign(v) * (np.abs(v) + tau * seen) / (1 + tau),
            value=lambda v, seen=seen: np.sum((np.abs(v) - seen) ** 2) / 2,
        )
        found = solve([Term(misfit, matrix)], start=draw(random, 20)).x
        successes += np.allclose(np.abs(matrix @ found), seen, atol=1e-3)
    assert successes >= 9


def test_a_penalty_that_forgot_its_unknown_is_warned_of():
    with pytest.warns(SplitPSFWarning, match="on=name"):
        solve([Term(pp.L2(b=DATA), {"peaks": MATRIX}), Term(pp.L2(), MATRIX)])


FIT = Term(pp.L2(b=DATA), MATRIX)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Term(pp.L1(), np.ones(3)), "2 axes"),
        (lambda: Term(pp.L1(), {}), "names"),
        (lambda: solve([FIT, [Term(pp.L1())]]), "itself a list"),
        (lambda: Term(pp.L1(), {"a": "b"}), "operator must be"),
        (lambda: Smooth(np.sum, 1.0), "two functions"),
        (lambda: solve([Term(pp.L1(), LinearOperator((3, 3), np.cumsum))]), "no adjoint"),
        (lambda: solve([FIT, Term(pp.L1(), "y")]), "'y'"),
        (lambda: solve([Term(pp.L2(b=DATA), "_a")]), "auxiliary"),
        (lambda: solve([FIT], start={"y": np.ones(10)}), "start names"),
        (lambda: solve([Term(pp.L2(b=DATA), {"a": 1, "b": 1})], start=DATA), "dict"),
        (lambda: solve([Term(pp.L1(), {"a": MATRIX, "b": MATRIX.T})]), "cannot be added"),
        (lambda: solve([Term(pp.L2(b=1j * DATA)), Term(pp.Box(0))]), "real=True"),
        (lambda: solve([Term(Poisson(np.ones(30)), 1j * MATRIX)], real=True), "complex"),
        (lambda: solve([FIT], start=np.full(10, 1j), real=True), "start must be real"),
        (lambda: solve([FIT, Term(Smooth(lambda x: x @ x, lambda x: x))]), "gradient does not"),
        (lambda: solve([FIT, Term(pp.ProxOperator())]), "defines none"),
        (lambda: solve([FIT, Term(pp.L21(2, np.ones(3)))]), "5 groups"),
        (
            lambda: solve([Term(pp.L1(), aslinearoperator(MATRIX)), Term(pp.L1(), MATRIX.T)]),
            "shape",
        ),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(InputError, match=named):
        call()
