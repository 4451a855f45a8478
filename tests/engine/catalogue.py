"""Small problems, each stated twice: as terms, and for CVXPY.

A builder takes the data's scale s. Weights do not follow s unless the problem would turn trivial.
"""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp

from splitpsf import Poisson, Term
from splitpsf.functionals import Huber
from splitpsf.operators import Convolution, Differences, GaussianBlur, GaussianDictionary

SHAPE = (14, 16)
SIZE = 14 * 16
CATALOGUE = {}


def listed(builder):
    CATALOGUE[builder.__name__] = builder
    return builder


def picture(rng):
    image = np.zeros(SHAPE)
    image[3:9, 4:11], image[7:12, 9:14] = 1.0, 0.5
    return image + 0.1 * rng.uniform()


def spikes(rng, size=SIZE):
    return np.where(rng.uniform(size=size) < 0.05, rng.uniform(1, 3, size), 0)


def gradient():
    return pylops.Gradient(SHAPE, kind="forward")


def tv(x, operator=None):
    return cp.sum(
        cp.norm(cp.reshape((operator or gradient()).todense() @ x, (2, SIZE), "C"), axis=0)
    )


def kl(counts, mean):
    return cp.sum(cp.kl_div(counts.ravel(), mean))


# Each returns (terms, power, oracle): the optimum is s**power times that of the oracle at s = 1.


@listed
def poisson_l1(s, rng):
    blur = GaussianBlur(SHAPE, 1.2)
    counts = rng.poisson(2 + 150 * blur @ spikes(rng)).reshape(SHAPE)
    terms = [Term(Poisson(s * counts, 2 * s), blur), Term(pp.L1(0.3)), Term(pp.Box(lower=0))]
    x = cp.Variable(SIZE, nonneg=True)
    return terms, 1, (kl(counts, blur.todense() @ x + 2) + 0.3 * cp.sum(x), [])


@listed
def poisson_tv(s, rng):
    blur = GaussianBlur(SHAPE, 1.0)
    counts = rng.poisson(1 + 50 * (blur @ picture(rng)))
    terms = [Term(Poisson(s * counts, s), blur), Term(pp.L21(2, 0.05), gradient()), Term(pp.Box(0))]
    x = cp.Variable(SIZE, nonneg=True)
    return terms, 1, (kl(counts, blur.todense() @ x + 1) + 0.05 * tv(x), [])


@listed
def poisson_in_the_dark(s, rng):
    counts = rng.poisson(3 * picture(rng))
    terms = [Term(Poisson(s * counts)), Term(pp.L21(2, 0.3), gradient())]
    x = cp.Variable(SIZE)
    return terms, 1, (kl(counts, x) + 0.3 * tv(x), [])


@listed
def two_kernel_sizes(s, rng):
    dictionary = GaussianDictionary(SHAPE, [(1, 1), (2, 2)])
    counts = rng.poisson(2 + 150 * dictionary @ spikes(rng, 2 * SIZE))
    terms = [Term(Poisson(s * counts, 2 * s), dictionary), Term(pp.L1(0.1)), Term(pp.Box(0))]
    x = cp.Variable(2 * SIZE, nonneg=True)
    return terms, 1, (kl(counts, dictionary.todense() @ x + 2) + 0.1 * cp.sum(x), [])


def regression(rng, rows, columns):
    matrix = rng.normal(size=(rows, columns))
    return matrix, matrix @ spikes(rng, columns) + 0.1 * rng.normal(size=rows)


def lasso(s, rng, rows, columns, weight):
    matrix, data = regression(rng, rows, columns)
    terms = [Term(pp.L2(b=s * data), pylops.MatrixMult(matrix)), Term(pp.L1(weight * s))]
    x = cp.Variable(columns)
    return terms, 2, (cp.sum_squares(matrix @ x - data) / 2 + weight * cp.norm1(x), [])


@listed
def wide_lasso(s, rng):
    return lasso(s, rng, 40, 120, 1.0)


@listed
def tall_lasso(s, rng):
    return lasso(s, rng, 120, 50, 2.0)


@listed
def lasso_with_a_faint_penalty(s, rng):
    return lasso(s, rng, 40, 120, 1e-3)


@listed
def lasso_with_solution_zero(s, rng):
    return lasso(s, rng, 40, 120, 1e4)


@listed
def tv_inpainting(s, rng):
    seen = np.flatnonzero(rng.uniform(size=SIZE) < 0.5)
    data = picture(rng).ravel()[seen] + 0.03 * rng.normal(size=seen.size)
    terms = [
        Term(pp.L2(b=s * data), pylops.Restriction(SIZE, seen)),
        Term(pp.L21(2, 0.03 * s), gradient()),
    ]
    x = cp.Variable(SIZE)
    return terms, 2, (cp.sum_squares(x[seen] - data) / 2 + 0.03 * tv(x), [])


@listed
def exact_tv_inpainting(s, rng):
    seen = np.flatnonzero(rng.uniform(size=SIZE) < 0.5)
    data = picture(rng).ravel()[seen]
    terms = [
        Term(pp.Box(s * data, s * data), pylops.Restriction(SIZE, seen)),
        Term(pp.L21(2), gradient()),
    ]
    x = cp.Variable(SIZE)
    return terms, 1, (tv(x), [x[seen] == data])


@listed
def tv_l1_denoising(s, rng):
    data = np.where(rng.uniform(size=SHAPE) < 0.15, rng.uniform(0, 2, SHAPE), picture(rng))
    terms = [Term(pp.L1(g=s * data.ravel())), Term(pp.L21(2, 0.6), gradient())]
    x = cp.Variable(SIZE)
    return terms, 1, (cp.norm1(x - data.ravel()) + 0.6 * tv(x), [])


def rof(s, rng, weight, offset=0.0):
    data = picture(rng) + 0.1 * rng.normal(size=SHAPE)
    terms = [Term(pp.L2(b=s * (data + offset))), Term(pp.L21(2, weight * s), gradient())]
    x = cp.Variable(SIZE)
    return terms, 2, (cp.sum_squares(x - data.ravel()) / 2 + weight * tv(x), [])


@listed
def tv_denoising_on_a_pedestal(s, rng):
    return rof(s, rng, 0.1, offset=1000)


@listed
def tv_denoising_to_a_constant(s, rng):
    return rof(s, rng, 100)


@listed
def box_constraint(s, rng):
    blur = GaussianBlur(SHAPE, 0.9)
    data = (blur @ picture(rng) + 0.05 * rng.normal(size=SHAPE)).ravel()
    terms = [Term(pp.L2(b=s * data), blur), Term(pp.Box(0.1 * s, 0.9 * s))]
    x = cp.Variable(SIZE)
    return terms, 2, (cp.sum_squares(blur.todense() @ x - data) / 2, [x >= 0.1, x <= 0.9])


@listed
def two_regularisers(s, rng):
    blur = 3.0 * GaussianBlur(SHAPE, 1.0)
    data = blur @ picture(rng).ravel() + 0.1 * rng.normal(size=SIZE)
    terms = [Term(pp.L2(b=s * data), blur), Term(pp.L1(0.1 * s)), Term(pp.L1(0.05 * s), gradient())]
    x = cp.Variable(SIZE)
    fit = cp.sum_squares(blur.todense() @ x - data) / 2
    return terms, 2, (fit + 0.1 * cp.norm1(x) + 0.05 * cp.norm1(gradient().todense() @ x), [])


@listed
def periodic_deconvolution(s, rng):
    blur = Convolution(SHAPE, rng.dirichlet(np.ones(15)).reshape(3, 5), periodic=True)
    differences = Differences(SHAPE, periodic=True)
    data = blur @ picture(rng).ravel() + 0.02 * rng.normal(size=SIZE)
    terms = [Term(pp.L2(b=s * data), blur), Term(pp.L21(2, 0.005 * s), differences)]
    x = cp.Variable(SIZE)
    return (
        terms,
        2,
        (cp.sum_squares(blur.todense() @ x - data) / 2 + 0.005 * tv(x, differences), []),
    )


@listed
def unstructured_poisson(s, rng):
    blur = Convolution(SHAPE, rng.dirichlet(np.ones(15)).reshape(3, 5))
    centred = pylops.Gradient(SHAPE)
    counts = rng.poisson(1 + 50 * (blur @ picture(rng)))
    terms = [Term(Poisson(s * counts, s), blur), Term(pp.L21(2, 0.05), centred), Term(pp.Box(0))]
    x = cp.Variable(SIZE, nonneg=True)
    return terms, 1, (kl(counts, blur.todense() @ x + 1) + 0.05 * tv(x, centred), [])


@listed
def robust_regression(s, rng):
    matrix, data = regression(rng, 100, 30)
    data[::9] += 5
    x = cp.Variable(30)
    return (
        [Term(pp.L1(g=s * data), pylops.MatrixMult(matrix))],
        1,
        (cp.norm1(matrix @ x - data), []),
    )


@listed
def singular_least_squares(s, rng):
    matrix = rng.normal(size=(60, 10)) @ rng.normal(size=(10, 30))
    data = rng.normal(size=60)
    x = cp.Variable(30)
    terms = [Term(pp.L2(b=s * data), pylops.MatrixMult(matrix))]
    return terms, 2, (cp.sum_squares(matrix @ x - data) / 2, [])


@listed
def basis_pursuit_denoising(s, rng):
    matrix, data = regression(rng, 40, 120)
    terms = [Term(pp.EuclideanBall(s * data, 0.6 * s), pylops.MatrixMult(matrix)), Term(pp.L1())]
    x = cp.Variable(120)
    return terms, 1, (cp.norm1(x), [cp.norm(matrix @ x - data) <= 0.6])


@listed
def isotonic_regression(s, rng):
    data = np.linspace(0, 1, 80) + 0.2 * rng.normal(size=80)
    slope = pylops.FirstDerivative(80, kind="forward")
    x = cp.Variable(80)
    terms = [Term(pp.L2(b=s * data)), Term(2.0 * pp.Box(lower=0), slope)]
    return terms, 2, (cp.sum_squares(x - data) / 2, [cp.diff(x) >= 0])


@listed
def trend_filtering(s, rng):
    data = np.abs(np.linspace(-1, 1, 80)) + 0.05 * rng.normal(size=80)
    bend = pylops.SecondDerivative(80)
    x = cp.Variable(80)
    terms = [Term(pp.L2(b=s * data)), Term(pp.L1(0.5 * s), bend)]
    return terms, 2, (cp.sum_squares(x - data) / 2 + 0.5 * cp.norm1(bend.todense() @ x), [])


@listed
def huber_smoothing(s, rng):
    data = (picture(rng) + 0.1 * rng.normal(size=SHAPE)).ravel()
    terms = [Term(pp.L2(b=s * data)), Term(0.1 * s * Huber(0.05 * s), gradient())]
    x = cp.Variable(SIZE)
    smooth = cp.sum(cp.huber(gradient().todense() @ x, 0.05))
    return terms, 2, (cp.sum_squares(x - data) / 2 + smooth, [])


def optimum(oracle):
    objective, constraints = oracle
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return problem.value
