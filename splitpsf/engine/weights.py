"""Solve along a regulariser's weight, and choose the weight without knowing the truth."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, positive, positive_number, whole_number
from splitpsf.engine.corrections import trusted
from splitpsf.engine.data_terms import expected_misfit, restricted, weights_of
from splitpsf.engine.driver import Iterate, solve
from splitpsf.engine.proximal import Proximal
from splitpsf.engine.state import Result
from splitpsf.engine.term import Term, checked_terms
from splitpsf.errors import InputError, SplitPSFWarning

Terms = Callable[[float], Iterable[Term]]

# The discrepancy's root is found to this share of the weight, which no image shows.
_PRECISION = 0.02
# With fewer held-out data, chance moves the best weight by more than a factor of 2.
_ENOUGH = 800


@dataclass(frozen=True, eq=False)
class Choice:
    """A chosen weight.

    Attributes
    ----------
    result
        The solution at that weight, from all the data.
    weights, scores
        The weights that were tried, rising, and the criterion at each: the misfit over that of
        pure noise, or the misfit to the held-out data.
    """

    weight: float
    result: Result
    weights: Array = field(repr=False)
    scores: Array = field(repr=False)


def weight_path(terms: Terms, weights: ArrayLike, **options: Any) -> list[Result]:
    """Solve ``terms(weight)`` for each weight in turn, each from the state of the one before.

    ``options`` go to ``solve``. Falling weights are as a rule the faster order.
    """
    walk = _Walk(terms, options)
    return [walk.solve(weight) for weight in _listed(non_negative("weights", weights), least=1)]


def weight_by_discrepancy(
    terms: Terms, weights: ArrayLike, *, noise: ArrayLike | None = None, **options: Any
) -> Choice:
    """Return the weight at which the data are missed by as much as their noise explains.

    This is Morozov's principle. It tends to smooth somewhat more than is best.

    Parameters
    ----------
    terms
        Returns the terms for a weight. The first is the data term: ``Poisson``, ``L2(b=...)`` or
        ``L1(g=...)``.
    weights
        Two or more that span the answer. They are tried from the largest down, and then refined.
    noise
        The standard deviation of Gaussian noise, or one for each datum. Poisson needs none.
    options
        They go to ``solve``.
    """
    walk = _Walk(terms, options)
    ladder = sorted(_listed(positive("weights", weights), least=2), reverse=True)
    fit = walk.terms(ladder[0])[0].functional
    expected_misfit(fit, weights_of(fit), noise)
    tried: dict[float, tuple[float, Result]] = {}

    def excess(log_weight: float) -> float:
        if log_weight not in tried:
            result = walk.solve(math.exp(log_weight))
            image, misfit = walk.fitted()
            tried[log_weight] = misfit / expected_misfit(fit, image, noise), result
        return tried[log_weight][0] - 1

    logs = list(map(math.log, ladder))
    below = next((i for i, each in enumerate(logs) if excess(each) <= 0), None)
    if not below:
        end, advice = (-1, "smaller") if below is None else (0, "larger")
        share = 1 + excess(logs[end])
        raise InputError(
            f"no weight meets the noise: at {ladder[end]:g} the misfit is {share:.3g} "
            f"times that of pure noise. Try {advice} weights, or check the noise and the model."
        )
    root = scipy.optimize.brentq(excess, logs[below], logs[below - 1], xtol=_PRECISION)
    excess(root)
    scores = np.array([tried[each][0] for each in sorted(tried)])
    return Choice(math.exp(root), tried[root][1], np.exp(sorted(tried)), scores)


def weight_by_holdout(
    terms: Terms, weights: ArrayLike, *, share: float = 0.1, seed: int = 0, **options: Any
) -> Choice:
    """Return the weight that best predicts data which the fit has not seen.

    Parameters
    ----------
    terms
        Returns the terms for a weight. The first is the data term: ``Poisson``, ``L2(b=...)`` or
        ``L1(g=...)``. Data that it masks, or gives no weight, stay ignored.
    weights
        Three or more that span the answer, which is interpolated between them.
    share, seed
        The part of the data to hold out, and the seed that draws it. A small problem is solved for
        several such parts, which is cross-validation.
    options
        They go to ``solve``.
    """
    whole = _Walk(terms, options)
    ladder = np.unique(_listed(positive("weights", weights), least=3))
    seen = weights_of(whole.terms(ladder[-1])[0].functional) > 0
    scores = np.sum([_scores(whole, ladder, held) for held in _folds(seen, share, seed)], axis=0)
    weight = _lowest(ladder, scores)
    return Choice(weight, whole.solve(weight), ladder, scores)


def _scores(whole: "_Walk", weights: Array, held: Array) -> Array:
    """Return the misfit to the held-out data of a fit to the others, for each weight."""

    def training(weight: float) -> list[Term]:
        fit, *others = whole.terms(weight)
        return [replace(fit, functional=restricted(fit.functional, ~held)), *others]

    walk, scores = _Walk(training, whole.given), np.empty(weights.size)
    for i in reversed(range(weights.size)):
        walk.solve(weights[i])
        scores[i] = walk.fitted(restricted(whole.terms(weights[i])[0].functional, held))[1]
    return scores


class _Walk:
    """Solves for one weight after another, each from the state of the last."""

    def __init__(self, terms: Terms, options: dict[str, Any]) -> None:
        if not callable(terms):
            raise InputError("terms must be a function that takes a weight and returns the terms")
        self._terms, self.given, self.options = terms, options, dict(options)
        self.start, self.callback = (self.options.pop(key, None) for key in ("start", "callback"))

    def terms(self, weight: float) -> list[Term]:
        return checked_terms(self._terms(float(weight)))

    def solve(self, weight: float) -> Result:
        self.start = solve(
            self.terms(weight), start=self.start, callback=self._watch, **self.options
        )
        return self.start

    def _watch(self, at: Iterate) -> bool | None:
        self.last = at
        return None if self.callback is None else self.callback(at)

    def fitted(self, functional: Any = None) -> tuple[Array, float]:
        """Return the first term's argument in the last solution, and a functional's value there."""
        problem, part = self.last.problem, self.last.problem.parts[0]
        x = problem.solution(self.last.state)
        image = part.forward(x)
        if functional is None:
            return image, problem.value(0, image, x, self.last.state)
        judge = Proximal(trusted(functional, part.name), part.shape, paired=part.paired)
        judge.layout = part.proximal.layout
        return image, judge.value(image)[0]


def _listed(weights: Array, *, least: int) -> list[float]:
    if weights.ndim != 1 or np.unique(weights).size < least:
        raise InputError(f"weights must list at least {least}, such as np.geomspace(1, 0.01, 7)")
    return list(weights.tolist())


def _folds(seen: Array, share: float, seed: int) -> Iterator[Array]:
    """Yield masks of data to hold out, none of which overlap."""
    places = np.random.default_rng(whole_number("seed", seed, 0)).permutation(np.flatnonzero(seen))
    count = round(positive_number("share", share) * places.size)
    if not 0 < count < places.size:
        raise InputError(f"share must hold out some data and leave some, which {share} does not")
    for first in range(0, min(places.size, _ENOUGH), count):
        held = np.zeros(seen.shape, bool)
        held.flat[places[first : first + count]] = True
        yield held


def _lowest(weights: Array, scores: Array) -> float:
    """Return the vertex of a parabola, in the weights' logarithm, through the lowest score."""
    best = int(np.argmin(scores))
    if not math.isfinite(scores[best]):
        raise InputError(
            "no fit can explain the held-out counts, since it predicts no light at some of them. "
            "Give the Poisson term a background, and x a lower bound of 0."
        )
    if best in (0, weights.size - 1):
        warnings.warn(
            f"the best weight, {weights[best]:g}, is at the end of those given: try "
            f"{'larger' if best else 'smaller'} ones too.",
            SplitPSFWarning,
            stacklevel=3,
        )
        return float(weights[best])
    near = slice(best - 1, best + 2)
    if not np.isfinite(scores[near]).all():
        return float(weights[best])
    curve, slope, _ = np.polyfit(
        np.log(weights[near] / weights[best]), scores[near] - scores[best], 2
    )
    return float(weights[best] * math.exp(-slope / (2 * curve)))
