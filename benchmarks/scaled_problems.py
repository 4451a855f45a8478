"""Random problems whose rows and columns span seven decades, each with an independent optimum.

The reference solves each in units of order 1, where CVXPY and SciPy can be trusted. The engine
gets the matrix ``rows × unit × columns``, and an unknown that is the reference's over ``columns``.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyproximal as pp
import scipy.sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

from splitpsf import Poisson, Smooth, Term, solve
from splitpsf.errors import ConvergenceWarning

DECADES = 7
FORMS = {"dense": np.asarray, "matrix-free": aslinearoperator, "sparse": scipy.sparse.csr_array}
FAMILIES = {}


def family(builder):
    FAMILIES[builder.__name__.replace("_", " ")] = builder
    return builder


@dataclass
class Draw:
    """What the families share: a matrix in plain units, its scales, and noisy data."""

    random: np.random.Generator
    form: str
    size: int = 40

    def __post_init__(self):
        self.n = int(self.random.integers(self.size // 8, self.size))
        self.shape(self.n + int(self.random.integers(self.size // 8, 2 * self.size)), self.n)

    def shape(self, m, n):
        random = self.random
        self.m, self.n, self.unit = m, n, random.normal(size=(m, n))
        if self.form == "sparse":
            kept = random.random((m, n)) < 8 / min(m, n)
            self.unit *= kept | np.eye(m, n, dtype=bool)
        self.rows, self.columns = (10 ** (DECADES * (random.random(k) - 0.5)) for k in (m, n))
        self.truth = random.normal(size=n) * (random.random(n) < 0.5)
        self.data = self.unit @ self.truth + 0.3 * random.normal(size=m)
        self.x = cp.Variable(n)

    def maybe_wide(self):
        if self.random.random() < 0.5:
            self.shape(self.n, self.m)

    def operator(self, rows=None):
        rows = self.rows if rows is None else rows
        return FORMS[self.form](np.reshape(rows, (-1, 1)) * self.unit * self.columns)

    def fit(self):
        """Least squares in which each row's weight undoes its unit."""
        term = Term(pp.L2(b=self.rows * self.data, sigma=self.rows**-2), self.operator())
        return term, cp.sum_squares(self.unit @ self.x - self.data) / 2


def optimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(solver=cp.CLARABEL)


@family
def weighted_least_squares(d):
    order = np.argsort(-d.rows)
    q = np.linalg.qr((d.rows[:, None] * d.unit)[order], mode="complete")[0]
    best = np.sum(((d.rows * d.data)[order] @ q[:, d.n :]) ** 2) / 2
    return [Term(pp.L2(b=d.rows * d.data), d.operator())], best


@family
def non_negative_least_squares(d):
    best = nnls(d.rows[:, None] * d.unit, d.rows * d.data, maxiter=100 * d.n)[1] ** 2 / 2
    return [Term(pp.L2(b=d.rows * d.data), d.operator()), Term(pp.Box(0))], best


@family
def lasso(d):
    d.maybe_wide()
    (term, misfit), weight = d.fit(), 10 ** d.random.uniform(-2, 0.5)
    return [term, Term(pp.L1(weight * d.columns))], optimum(misfit + weight * cp.norm1(d.x))


@family
def lasso_with_one_weight(d):
    term, misfit = d.fit()
    return [term, Term(pp.L1(1.0))], optimum(misfit + cp.norm1(d.x / d.columns))


@family
def group_lasso(d):
    d.shape(d.m, 2 * (d.n // 2))
    d.columns = np.tile(d.columns[: d.n // 2], 2)
    term, misfit = d.fit()
    groups = cp.sum(cp.norm(cp.reshape(d.x, (2, d.n // 2), "C"), axis=0))
    return [term, Term(pp.L21(2, 2 * d.columns[: d.n // 2]))], optimum(misfit + 2 * groups)


@family
def least_deviations_in_a_box(d):
    fit = Term(pp.L1(1 / d.rows, g=d.rows * d.data), d.operator())
    best = optimum(cp.norm1(d.unit @ d.x - d.data), cp.abs(d.x) <= 1)
    return [fit, Term(pp.Box(-1 / d.columns, 1 / d.columns))], best


@family
def linear_programme(d):
    upper = d.unit @ d.truth + d.random.random(d.m)
    cost = -d.unit.T @ d.random.random(d.m)
    terms = [
        Term(pp.Quadratic(b=cost * d.columns)),
        Term(pp.Box(upper=d.rows * upper), d.operator()),
    ]
    return terms, optimum(cost @ d.x, d.unit @ d.x <= upper)


@family
def basis_pursuit(d):
    d.shape(d.n, d.m)
    data = d.unit @ (d.truth + np.eye(d.n)[0])
    terms = [Term(pp.Box(d.rows * data, d.rows * data), d.operator()), Term(pp.L1(d.columns))]
    return terms, optimum(cp.norm1(d.x), d.unit @ d.x == data)


@family
def poisson_regression(d):
    d.unit, exposure = np.abs(d.unit), np.sqrt(d.rows)
    counts = d.random.poisson(exposure * (1 + d.unit @ np.abs(d.truth))).astype(float)
    terms = [Term(Poisson(counts, exposure), d.operator(exposure)), Term(pp.Box(0))]
    return terms, optimum(exposure @ cp.kl_div(counts / exposure, d.unit @ d.x + 1), d.x >= 0)


@family
def logistic_regression(d):
    signs = np.sign(d.data + d.random.normal(size=d.m))
    loss = Smooth(
        lambda u: np.logaddexp(0, -signs * u / d.rows).sum(),
        lambda u: -signs / d.rows * expit(-signs * u / d.rows),
    )
    best = optimum(cp.sum(cp.logistic(-cp.multiply(signs, d.unit @ d.x))) + 0.5 * cp.norm1(d.x))
    return [Term(loss, d.operator()), Term(pp.L1(0.5 * d.columns))], best


@family
def ill_conditioned_ridge(d):
    """The singular values fall evenly, or just one of them is faint."""
    left, _, right = np.linalg.svd(d.unit, full_matrices=False)
    faintest = 10 ** -d.random.uniform(3, 8)
    even = d.random.random() < 0.5
    values = np.geomspace(1, faintest, d.n) if even else np.r_[np.ones(d.n - 1), faintest]
    d.unit, ridge = left * values @ right, faintest**2 / 10
    best = (d.data @ d.data - (left.T @ d.data) ** 2 @ (values**2 / (values**2 + ridge))) / 2
    return [d.fit()[0], Term(pp.L2(sigma=ridge * d.columns**2))], best


@family
def nearly_opposite_columns(d):
    """The optimum lies far along a valley, in which every residual is small."""
    plain, width = d.unit.copy(), 10 ** -d.random.uniform(3, 8)
    plain[:, 0] = d.data + d.random.normal(size=d.m)
    d.unit[:, 0] = width * plain[:, 0] - d.unit[:, 1]
    best = optimum(cp.sum_squares(plain @ d.x - d.data) / 2, d.x[0] >= 0, d.x[2:] >= 0)
    return [d.fit()[0], Term(pp.Box(0))], best


def attempt(name, form, seed, *, size=40, **options):
    """Return the engine's result on one draw, and its relative distance from the optimum."""
    terms, best = FAMILIES[name](Draw(np.random.default_rng(seed), form, size))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(terms, **options)
    return result, abs(result.objective / best - 1)
