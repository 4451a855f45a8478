"""The terms whose prox acts on x itself, for schemes that solve no linear system."""

from collections.abc import Iterable

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.vectors import Scale, times, varies

# Columns count as even if those between these percentiles lie within this factor. Of the others,
# only those that stand out by the last factor then keep a scale.
_BULK, _EVEN, _OUTLYING = (5, 95), 4.0, 10.0


def coarse_metric(columns: Scale) -> Scale:
    """Return the squared scales. Slight ones only slow down the pixels that they single out."""
    if not varies(columns):
        return 1.0
    low, high = np.percentile(columns, _BULK)
    if high > _EVEN * low:
        return columns**2
    outlying = np.maximum(columns, 1 / columns) > _OUTLYING
    return np.where(outlying, columns**2, 1.0) if outlying.any() else 1.0


class Direct:
    """As many of some parts as have one prox together: g, in the schemes' equations.

    That is one part on each unknown, or else a single part whose operator is orthogonal.

    Attributes
    ----------
    parts
        Those that were taken. The first candidates come first.
    metric
        The factor D² on the step of each entry of x that makes up for the scale of its column.
    """

    def __init__(
        self, problem: Problem, candidates: Iterable[Part], columns: Scale | None = None
    ) -> None:
        self.parts: list[Part] = []
        for part in candidates:
            if part.span is not None and all(part.span != other.span for other in self.parts):
                self.parts.append(part)
        self.metric: Scale = coarse_metric(problem.columns if columns is None else columns)
        self.shares: dict[Part, Scale] = dict.fromkeys(self.parts, 1.0)
        if varies(self.metric):
            # A prox may tie the steps of its entries, and then x must follow.
            for part in self.parts:
                share = part.rounded(part.tie(self.metric[part.span]))
                self.metric[part.span] = self.shares[part] = share

    def take_orthogonal(self, part: Part) -> None:
        """Take a part for which ``A Aᵀ = ν I``, if it is such and no other was taken."""
        if not self.parts and part.tightness is not None:
            self.parts, self.metric, self.shares = [part], 1.0, {part: part.tightness}

    def gain(self, part: Part, metric: Scale) -> float:
        """Return ``‖E A D‖²`` of another part, for the rows E that go with a metric ``1/E²``."""
        if not (varies(self.metric) or varies(metric)):
            return part.norm**2 / float(metric)
        return part.scaled_norm(metric**-0.5, self.metric**0.5) ** 2

    def prox(self, point: Array, step: float) -> Array:
        """Return the prox of g with the step ``step · metric``. It may overwrite the point."""
        for part, share in self.shares.items():
            if part.span is None:
                image = part.forward(point)
                move = part.adjoint(part.prox(image, step * share) - image)
                return point + times(move, 1 / share)
            if part.size == point.size:
                return part.prox(point, step * share)
            point[part.span] = part.prox(point[part.span], step * share)
        return point
