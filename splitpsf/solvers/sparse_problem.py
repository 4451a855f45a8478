"""The sparse problem, and the duality gap that certifies any candidate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import blockwise
from splitpsf.engine import Term
from splitpsf.functionals import Poisson
from splitpsf.operators import AnalogDictionary, GaussianDictionary

Dictionary = GaussianDictionary | AnalogDictionary


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """Minimise ``Σ deviance(counts, background + K w) + Σ penalty × w`` over weights ``w ≥ 0``.

    Attributes
    ----------
    images
        For each image, its deviance and its dictionary K. All share the weights.
    penalty
        An array that broadcasts to the weights' shape (λ in the paper).
    """

    images: Sequence[tuple[Poisson, Dictionary]]
    penalty: Array

    @classmethod
    def of(cls, data: Sequence[Term]) -> "SparseProblem":
        """Return the problem of these Poisson terms of dictionaries, as yet with no penalty."""
        images: Any = [(term.functional, term.operator) for term in data]
        return cls(images, np.zeros(()))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.images[0][1].dims)

    @cached_property
    def exposure(self) -> Array:
        """``Kᵀ1``: the share of each kernel's light that falls on voxels that count."""
        if all(p.mask is None and isinstance(blur, GaussianDictionary) for p, blur in self.images):
            return np.array(float(len(self.images)))
        seen = [np.ones(p.counts.shape) if p.mask is None else 1.0 - p.mask for p, _ in self.images]
        return self._back_project(seen)

    @cached_property
    def cost(self) -> Array:
        """The flat slope of the objective in each weight, had no photon been counted."""
        return np.broadcast_to(self.exposure + self.penalty, self.shape).reshape(-1)

    def with_penalty(self, penalty: Array) -> "SparseProblem":
        """Return the same problem under another penalty, keeping what is already computed."""
        other = SparseProblem(self.images, penalty)
        vars(other).update(exposure=self.exposure, photons=self.photons)
        return other

    @cached_property
    def photons(self) -> float:
        return sum(float(poisson.counts.sum(dtype=np.float64)) for poisson, _ in self.images)

    def means(self, weights: Array) -> list[Array]:
        """Return each image's mean, which rounding must not take under the background."""
        exact = weights.astype(np.float64, copy=False)
        return [
            np.maximum(blur.apply(exact), 0) + poisson.background for poisson, blur in self.images
        ]

    def deviance(self, means: Sequence[Array]) -> float:
        return sum(poisson.of_mean(mean) for (poisson, _), mean in zip(self.images, means))

    def demand(self, means: Sequence[Array]) -> Array:
        """Return ``Kᵀ(n/μ)``. The objective's gradient is ``cost − demand``."""
        ratios = [
            blockwise(lambda mu, n: n / (mu + 1e-100), mean.ravel(), poisson.counts.ravel())
            for (poisson, _), mean in zip(self.images, means)
        ]
        return self._back_project([ratio.reshape(mean.shape) for ratio, mean in zip(ratios, means)])

    def gap(self, weights: Array, demand: Array, chosen: Array | slice = slice(None)) -> float:
        """Bound the objective's excess over the optimum; ``weights`` are the flat ``chosen`` ones.

        The dual point is ``u = 1 − t n/μ``, with the largest ``t ≤ 1`` that keeps ``−Kᵀu`` within
        the penalty. The gap is then a sum of terms that are not negative, so nothing cancels.
        """
        cost, wanted = self.cost, demand.ravel()
        violated = np.flatnonzero(wanted > cost)
        violated = violated[wanted[violated] > 1e-12]
        t = float(np.min(cost[violated] / wanted[violated], initial=1))
        if t <= 0:
            return math.inf
        slack = float(np.sum(weights * (cost[chosen] - t * wanted[chosen])))
        return max(slack + self.photons * (t - 1 - math.log(t)), 0.0)

    def certify(self, weights: Array) -> tuple[float, float, float]:
        """Return the objective, the deviance and the gap of any weights that are not negative."""
        means = self.means(weights)
        deviance = self.deviance(means)
        objective = deviance + float(np.sum(self.penalty * weights, dtype=np.float64))
        gap = self.gap(weights.ravel(), self.demand(means)) if deviance < math.inf else math.inf
        return objective, deviance, gap

    def largest_penalty(self) -> float:
        """Return the penalty from which upwards all weights are zero."""
        means = [poisson.background.astype(float) for poisson, _ in self.images]
        if self.deviance(means) == math.inf:
            return math.inf
        return max(float(np.max(self.demand(means) - self.exposure)), 0.0)

    def _back_project(self, images: Sequence[Array]) -> Array:
        parts = (blur.apply_adjoint(image) for (_, blur), image in zip(self.images, images))
        return reduce(np.add, parts)
