"""Every public functional of PyProximal, through the engine: right, corrected, or warned of."""

import warnings
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.linalg

from benchmarks.scaled_problems import optimum
from splitpsf import Term, solve
from splitpsf.engine import wrappers
from splitpsf.engine.corrections import trusted
from splitpsf.errors import SplitPSFWarning

random = np.random.default_rng(0)
Y, OTHER, WEIGHTS = 2 * random.normal(size=12), random.normal(size=12), random.uniform(0.1, 3, 12)
MATRIX = random.normal(size=(5, 12))
TURN = np.linalg.qr(random.normal(size=(12, 12)))[0]
x = cp.Variable(12)
X = cp.reshape(x, (3, 4), "C")


class Bowl(pp.Nonlinear):
    def fun(self, x):
        return np.sum(x**4)

    def grad(self, x):
        return 4 * x**3

    def optimize(self):
        return self.x0


def convolved():
    return scipy.linalg.convolution_matrix(WEIGHTS[:3], 12) @ x - np.r_[OTHER, 0, 0]


# For each: the functional, and its value or its constraints for CVXPY.
CONVEX = {
    "Box": (pp.Box(-1, WEIGHTS), [x >= -1, x <= WEIGHTS]),
    "Euclidean": (pp.Euclidean(2.0), 2 * cp.norm(x)),
    "EuclideanBall": (pp.EuclideanBall(OTHER, 2.0), [cp.norm(x - OTHER) <= 2]),
    "HalfSpace": (pp.HalfSpace(WEIGHTS, -30.0), [WEIGHTS @ x <= -30]),
    "Hankel": (pp.Hankel((3, 4)), [X[1:, :-1] == X[:-1, 1:]]),
    "Huber": (pp.Huber(0.7), cp.sum(cp.huber(x, 0.7)) / 1.4),
    "HuberCircular": (pp.HuberCircular(0.7), cp.huber(cp.norm(x), 0.7) / 1.4),
    "L1": (pp.L1(WEIGHTS, g=OTHER), WEIGHTS @ cp.abs(x - OTHER)),
    "L1Ball": (pp.L1Ball(12, 3.0), [cp.norm1(x) <= 3]),
    "L2": (
        pp.L2(b=OTHER, q=Y, sigma=WEIGHTS, alpha=0.3),
        WEIGHTS @ (x - OTHER) ** 2 / 2 + 0.3 * Y @ x,
    ),
    "L2 with Op": (pp.L2(pylops.MatrixMult(MATRIX), Y[:5]), cp.sum_squares(MATRIX @ x - Y[:5]) / 2),
    "L21": (pp.L21(3, WEIGHTS[:4]), WEIGHTS[:4] @ cp.norm(X, axis=0)),
    "L21_plus_L1": (pp.L21_plus_L1(2.0, 0.25), cp.norm1(x) / 2 + 1.5 * cp.sum(cp.norm(X, axis=0))),
    "L2Convolve": (pp.L2Convolve(WEIGHTS[:3], OTHER, 16), cp.sum_squares(convolved()) / 2),
    "Nonlinear": (Bowl(np.zeros(12)), cp.sum(x**4)),
    "Nuclear": (pp.Nuclear((3, 4), 2.0), 2 * cp.normNuc(X)),
    "NuclearBall": (pp.NuclearBall((3, 4), 3.0), [cp.normNuc(X) <= 3]),
    "Orthogonal": (
        pp.Orthogonal(pp.Box(0), pylops.MatrixMult(TURN), b=OTHER),
        [TURN @ x >= -OTHER],
    ),
    "Quadratic": (
        pp.Quadratic(pylops.MatrixMult(MATRIX.T @ MATRIX), OTHER, 2.0),
        cp.sum_squares(MATRIX @ x) / 2 + OTHER @ x + 2,
    ),
    "Simplex": (pp.Simplex(12, 2.0), [x >= 0, cp.sum(x) == 2]),
    "Simplex by column": (pp.Simplex(12, 2.0, (3, 4), 0), [x >= 0, cp.sum(X, axis=0) == 2]),
    "SingularValuePenalty": (pp.SingularValuePenalty((3, 4), pp.Box(0, 2)), [cp.sigma_max(X) <= 2]),
    "VStack": (pp.VStack([pp.L1(), pp.Euclidean()], nn=[5, 7]), cp.norm1(x[:5]) + cp.norm(x[5:])),
    "wrapped": (
        2.0 * pp.L1().precomposition(0.5, OTHER) + WEIGHTS,
        2 * cp.norm1(x / 2 + OTHER) + WEIGHTS @ x,
    ),
}
# For each: the functional, and the value of one entry.
ELEMENTWISE = {
    "ETP": (pp.ETP(1.5), pp.ETP(1.5).elementwise),
    "Geman": (pp.Geman(1.5), pp.Geman(1.5).elementwise),
    "L0": (pp.L0(0.6), lambda v: 0.6 * (v != 0)),
    "Log": (pp.Log(1.5), pp.Log(1.5).elementwise),
    "Log1": (pp.Log1(0.6, 0.5), lambda v: 0.6 * np.log(np.abs(v) + 0.5)),
    "QuadraticEnvelopeCard": (
        pp.QuadraticEnvelopeCard(0.6),
        pp.QuadraticEnvelopeCard(0.6).elementwise,
    ),
    "RelaxedMumfordShah": (pp.RelaxedMumfordShah(1.5, 0.8), lambda v: np.minimum(1.5 * v**2, 0.8)),
    "SCAD": (pp.SCAD(0.8), pp.SCAD(0.8).elementwise),
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    # For each: the functional, and the number of rows whose columns are its groups. Two may stay.
    COUNTING = {
        "L0Ball": (pp.L0Ball(2), 1),
        "L01Ball": (pp.L01Ball(2, 2), 2),
        "L10Ball": (pp.L10Ball(2, 2), 2),
    }
CORRECTED = {
    "Huber",
    "L0",
    "L01Ball",
    "L10Ball",
    "Log1",
    "QuadraticEnvelopeCard",
    "RelaxedMumfordShah",
    "SCAD",
}
WARNED = {
    "AffineSet": pp.AffineSet(pylops.MatrixMult(MATRIX), Y[:5], 3),
    "GenericIntersectionProx": pp.GenericIntersectionProx([np.abs]),
    "Intersection": pp.Intersection(3, 4, 1.0),
    "Quadratic": pp.Quadratic(pylops.Diagonal(WEIGHTS)),
    "QuadraticEnvelopeCardIndicator": pp.QuadraticEnvelopeCardIndicator(2),
    "QuadraticEnvelopeRankL2": pp.QuadraticEnvelopeRankL2((3, 4), 2, Y.reshape(3, 4)),
    "RED": pp.RED(lambda v, _: v / 2, (12,)),
    "Sum": pp.Sum([pp.L1(), pp.L2()]),
    "TV": pp.TV((3, 4)),
}


def denoise(name, functional):
    warns = pytest.warns(SplitPSFWarning, match=rf"pyproximal\.{name}\b")
    with warns if name in CORRECTED else nullcontext():
        return solve([Term(pp.L2(b=Y.reshape(3, 4))), Term(functional)], tol=1e-7)


def test_every_public_functional_is_listed():
    listed = {name.split()[0] for name in (*CONVEX, *ELEMENTWISE, *COUNTING, *WARNED)}
    assert listed - {"wrapped"} == set(pp.proximal.__all__)


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_functional_matches_cvxpy(name):
    functional, stated = CONVEX[name]
    fit = cp.sum_squares(x - Y) / 2
    best = optimum(fit, *stated) if isinstance(stated, list) else optimum(fit + stated)
    result = denoise(name, functional)
    assert result.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result.x.ravel(), x.value, atol=1e-3)


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_a_penalty_that_is_not_convex_matches_brute_force(name):
    functional, value = ELEMENTWISE[name]
    line = np.arange(-8000, 8001) / 1000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SplitPSFWarning)
        used = trusted(functional, name)
    for tau in (0.1, 0.9, 1.0, 4.0):
        found = used.prox(Y.copy(), tau)
        least = np.min(tau * value(line) + (line - Y[:, None]) ** 2 / 2, axis=1)
        assert np.all(tau * value(found) + (found - Y) ** 2 / 2 <= least + 1e-9)
    result = denoise(name, functional)
    found = result.x.ravel()
    costs = [value(v) + (v - Y) ** 2 / 2 for v in (found, found - 1e-3, found + 1e-3)]
    assert result.objective == pytest.approx(costs[0].sum())
    assert np.all(costs[0] <= np.minimum(*costs[1:]) + 1e-9)


@pytest.mark.parametrize("name", COUNTING)
def test_a_bound_on_the_count_keeps_the_longest_groups(name):
    functional, rows = COUNTING[name]
    squares = np.sort(np.sum(Y.reshape(rows, -1) ** 2, axis=0))
    assert denoise(name, functional).objective == pytest.approx(squares[:-2].sum() / 2)


@pytest.mark.parametrize("name", WARNED)
def test_what_cannot_be_corrected_is_named(name):
    with pytest.warns(SplitPSFWarning, match=rf"pyproximal\.{name}\b") as caught:
        solve([Term(pp.L2(b=Y)), Term(WARNED[name])], callback=lambda _: True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("theirs", "point", "tau"),
    [
        (pp.L0(1.0), [1.2], 1.0),
        (pp.L10Ball(2, 1), [1.5, 1, 0, 1], 1.0),
        (pp.QuadraticEnvelopeCard(0.5), [1.5], 4.0),
    ],
)
def test_pyproximal_still_needs_the_correction(theirs, point, tau):
    with pytest.warns(SplitPSFWarning):
        ours = trusted(theirs, "")
    assert not np.allclose(*(f.prox(np.array(point), tau) for f in (theirs, ours)))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_projections_hold_at_any_scale(scale):
    for functional, order in (
        (pp.L1Ball(12, scale), np.abs),
        (pp.Simplex(12, scale), np.positive),
        (pp.NuclearBall((3, 4), scale), lambda v: scipy.linalg.svdvals(v.reshape(3, 4))),
    ):
        found = solve([Term(pp.L2(b=scale * Y)), Term(functional)]).x
        assert order(found).sum() == pytest.approx(scale, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("wrapped", "kind"),
    [
        (2.0 * pp.L1(), wrappers.Multiple),
        (pp.L1().precomposition(2.0, Y), wrappers.Shifted),
        (pp.L1() + Y, wrappers.Tilted),
    ],
)
def test_pyproximals_wrappers_are_still_as_we_read_them(wrapped, kind):
    assert type(wrapped) is kind
    assert wrappers.evaluate(wrapped, OTHER) == (pytest.approx(wrapped(OTHER)), False)
    wrapped.f = pp.Box(100)
    assert wrappers.evaluate(wrapped, OTHER)[1]


def test_each_wrapper_still_has_a_class_of_its_own():
    kinds = wrappers.Multiple, wrappers.Shifted, wrappers.Tilted, wrappers.Conjugate, wrappers.Chain
    assert len({pp.Box, *kinds}) == 6
    box = solve([Term(pp.L2(b=Y)), Term(pp.L1().H)], tol=1e-8)
    np.testing.assert_allclose(box.x, np.clip(Y, -1, 1), atol=1e-6)
