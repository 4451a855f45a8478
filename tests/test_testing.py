"""Each check catches faults that are planted for it, and passes all that we ship."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse

from splitpsf import Poisson, Prox, Smooth, engine, functionals, operators, regularisers
from splitpsf.engine.corrections import trusted
from splitpsf.errors import InputError
from splitpsf.functionals import corrected
from splitpsf.operators import Convolution, Differences, Structure
from splitpsf.problems import PaperSweep
from splitpsf.testing import check_functional, check_operator, check_scheme
from tests.engine.test_honesty import Idle, InTurn

RANDOM = np.random.default_rng(0)
SQUARE, DATA, COUNTS = RANDOM.normal(size=(6, 6)), RANDOM.normal(size=6), RANDOM.poisson(2, (3, 5))


def soft(share=1.0, value=lambda x: np.abs(x).sum()):
    return Prox(lambda x, tau: x - np.clip(x, -share * tau, share * tau), value=value)


class WrongBall(pp.EuclideanBall):
    def __init__(self, share):
        super().__init__(np.zeros(6), 1.0)
        self.share = share

    def prox(self, x, tau):
        return x * min(1, self.share / np.linalg.norm(x))


RIGHT = [
    soft(),
    soft(value=None),
    Poisson(COUNTS),
    Poisson(COUNTS, 0.5, mask=COUNTS == 1),
    functionals.Huber(1.0),
    functionals.SCAD(1.0),
    functionals.Log1(1.0, 0.5),
    corrected.L0(0.5),
    corrected.L10Ball(2, 3),
    corrected.QuadraticEnvelopeCard(1.0),
    corrected.RelaxedMumfordShah(1.0, 2.0),
    Smooth(
        lambda x: np.logaddexp(0, SQUARE @ x).sum(),
        lambda x: SQUARE.T @ (1 + np.tanh(SQUARE @ x / 2)) / 2,
    ),
    Smooth(lambda x: -np.log(x).sum(), lambda x: -1 / x),
    pp.L1(0.5, g=DATA),
    pp.L2(b=1j * DATA),
    pp.L21(3),
    pp.Box(0, 1),
    2.0 * pp.Box(0),
    pp.EuclideanBall(DATA, 1.0),
    pp.Euclidean(),
    pp.HalfSpace(DATA, 1.0),
    pp.Simplex(6, 1.0),
    pp.VStack([pp.L1(), pp.L2()], nn=[3, 4]),
    pp.HuberCircular(1.0),
    *(
        trusted(each, "")
        for each in (
            pp.L2(b=DATA, sigma=DATA**2),
            pp.L21(2, DATA**2),
            pp.L1Ball(6, 1.0),
            pp.Simplex(6, 1.0),
            pp.Nuclear((2, 3)),
            pp.NuclearBall((2, 3), 1.0),
        )
    ),
]


@pytest.mark.parametrize("functional", RIGHT, ids=lambda f: type(f).__name__)
def test_right_functionals_pass(functional):
    assert check_functional(functional) is None


@pytest.mark.parametrize(
    ("functional", "named"),
    [
        (soft(1.1), "misses the minimiser"),
        (soft(0.9), "misses the minimiser"),
        (soft(1.01), "misses the minimiser"),
        (pp.Huber(1.0), "Huber: its prox misses"),
        (pp.Huber(0.01), "Huber: its prox misses"),
        (pp.Log1(1.0, 0.5), "misses"),
        (pp.SCAD(1.0), "misses"),
        (WrongBall(0.9), "misses"),
        (WrongBall(1.1), "outside its domain"),
        (WrongBall(np.inf), "outside its domain"),
        (Prox(lambda x, tau: x, value=lambda x: x @ x), "misses"),
        (Prox(lambda x, tau: x / 2), "not the prox of one function"),
        (Prox(lambda x, tau: np.sqrt(x)), "NaN"),
        (Prox(lambda x, tau: x[1:]), "shape"),
        (Smooth(lambda x: x @ x, lambda x: 2.02 * x), "gradient"),
        (Smooth(lambda x: x @ SQUARE @ x, lambda x: 2 * SQUARE @ x), "gradient"),
        (pp.ProxOperator(), "defines no"),
    ],
)
def test_faulty_functionals_are_caught(functional, named):
    with pytest.raises(AssertionError, match=named):
        check_functional(functional)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("name", regularisers.__all__)
def test_the_regularisers_parts_pass(name, periodic):
    for term in getattr(regularisers, name)((3, 5, 2), 0.7, spacing=(2, 1, 1), periodic=periodic):
        operator = next(iter(term.factors().values()))
        assert check_operator(operator) is None
        assert check_functional(term.functional, shape=operator.shape[0]) is None


@pytest.mark.parametrize(
    "operator",
    [
        operators.GaussianBlur((6, 7), 1.0, dtype="f4"),
        operators.GaussianDictionary((6, 7), [(1, 1), (2, 2)]),
        operators.AnalogDictionary(9, [1.0], [np.arange(0, 9, 0.7)]),
        Convolution((6, 7), SQUARE),
        Convolution((6, 7), SQUARE, periodic=True),
        Differences((3, 4, 5), spacing=(2, 1, 1)),
        pylops.Identity(4),
        pylops.signalprocessing.FFT(8),
        pylops.signalprocessing.FFT(8, real=True),
        SQUARE[:4] + 1j * SQUARE[2:],
        scipy.sparse.csr_array(SQUARE[:4]),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_right_operators_pass(operator):
    assert check_operator(operator) is None


def pair(forward, adjoint, dtype=float):
    return pylops.FunctionOperator(forward, adjoint, 6, dtype=dtype)


@pytest.mark.parametrize(
    ("operator", "named"),
    [
        (pair(SQUARE.__matmul__, SQUARE.__matmul__), "adjoint is wrong"),
        (pair(lambda x: 1j * x, lambda y: 1j * y, complex), "adjoint is wrong"),
        (pair(lambda x: x, lambda y: 1.001 * y), "adjoint is wrong"),
        (pair(lambda x: x + 1, lambda y: y), "not linear"),
        (pair(lambda x: np.clip(x, -255, 255), lambda y: y), "not linear"),
        (pair(lambda x: x.__imul__(2), lambda y: 2 * y), "overwrites"),
        (pylops.FunctionOperator(np.cumsum, 6), "adjoint fails"),
    ],
)
def test_faulty_operators_are_caught(operator, named):
    with pytest.raises(AssertionError, match=named):
        check_operator(operator)


def test_a_false_structure_is_caught():
    blur = Convolution(8, [1, 2, 4], periodic=True)
    backwards = Structure("fft", spectrum=blur.structure.spectrum.conj())
    with pytest.raises(AssertionError, match="'fft' structure"):
        check_operator(blur, structure=backwards)
    blur.structure = Differences(8).structure
    with pytest.raises(AssertionError, match="'dct' structure"):
        check_operator(blur)


@pytest.mark.parametrize(
    "name", ["ASB", "LinearisedASB", "FISTA", "PrimalDual", "StochasticPrimalDual"]
)
def test_our_schemes_pass(name):
    assert check_scheme(getattr(engine, name)()) is None


def test_the_papers_sweep_passes_on_the_one_problem_that_it_takes():
    assert check_scheme(PaperSweep(1.0)) is None


class Spoilt:
    def __init__(self, spoil):
        self.spoil, self.start = spoil, engine.PrimalDual().start

    def step(self, problem, state):
        return self.spoil(state, engine.PrimalDual().step(problem, state))


class Choosy(Idle):
    def start(self, problem, state):
        raise InputError("too hard")


@pytest.mark.parametrize(
    ("scheme", "named"),
    [
        (Idle(1.0), "100.0% from the optimum"),
        (InTurn((0, 1)), "ValueError"),
        (Choosy(1.0), "refuses every problem"),
        (Spoilt(lambda _, new: replace(new, x=1.1 * new.x)), "from the optimum|does not prove"),
        (
            Spoilt(
                lambda _, new: new.at(
                    new.x,
                    duals=[0 * y if y is not None else y for y in new.duals],
                    memory=new.memory,
                )
            ),
            "does not prove",
        ),
        (Spoilt(lambda old, new: old.x.fill(1) or new), "changed an array"),
        (Spoilt(lambda _, new: new.x), "must return a State"),
    ],
)
def test_faulty_schemes_are_caught(scheme, named):
    with pytest.raises(AssertionError, match=named):
        check_scheme(scheme, max_iterations=200)


@pytest.mark.parametrize("check", [check_functional, check_operator, check_scheme])
def test_the_wrong_kind_of_object_is_named(check):
    with pytest.raises(InputError, match="must be"):
        check(engine.ASB)


def test_the_checks_need_neither_pytest_nor_cvxpy():
    code = "import sys, splitpsf.testing; assert not {'pytest', 'cvxpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
