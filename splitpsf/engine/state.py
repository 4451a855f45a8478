"""The values that pass between the driver and a scheme."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from splitpsf._checks import Array
from splitpsf.engine.vectors import Scale, times

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class State:
    """An iterate of a splitting scheme for ``Σ fᵢ(Aᵢ x)``. All arrays are flat and real.

    Several unknowns lie end to end, in the order in which the terms first name them. A complex
    number is its real part followed by its imaginary part.

    Attributes
    ----------
    x
        The unknown.
    splits
        For each term, the latest output zᵢ of its prox, which tends to Aᵢ x.
    bregman
        For each term, that prox's input minus its output (bᵢ, the scaled dual).
    steps
        For each term, that prox's step γᵢ.
    x_step
        The name of the x-step in use.
    memory
        Whatever else the scheme keeps between steps. It is dropped from the result.
    metrics
        For each term, a factor on its step for each entry, or 1. ASB keeps them here for a restart.
        They change the meaning of no other field, and a scheme may ignore them.
    given
        The duals that were given to ``at``, until the driver derives splits from them.
    """

    x: Array
    splits: tuple[Array, ...]
    bregman: tuple[Array, ...]
    steps: tuple[float, ...]
    x_step: str = "none"
    memory: Any = field(default=None, repr=False)
    metrics: tuple[Scale, ...] = field(default=(), repr=False)
    given: tuple[Any, ...] | None = field(default=None, repr=False)

    def at(
        self, x: Array, *, duals: Iterable[Array | None] | None = None, memory: Any = None
    ) -> "State":
        """Return the state of a scheme that has no splits. The driver derives them when it checks.

        ``duals`` has an entry for each part. It may be None for a smooth part, whose dual is its
        gradient, and for the one part whose prox acts on x, whose dual balances the others.
        """
        given = (None,) * len(self.steps) if duals is None else tuple(duals)
        return replace(self, x=x, splits=(), bregman=(), memory=memory, metrics=(), given=given)

    @property
    def entry_steps(self) -> tuple[Scale, ...]:
        """For each term, its step times its metric."""
        return tuple(s * m for s, m in zip(self.steps, self.metrics)) or self.steps

    @property
    def entry_bregman(self) -> tuple[Array, ...]:
        """For each term, the Bregman variable of a prox with those steps."""
        return tuple(map(times, self.bregman, self.metrics)) or self.bregman

    @property
    def duals(self) -> tuple[Array, ...]:
        """For each term, the subgradient bᵢ/γᵢ of fᵢ at zᵢ, or what was given to ``at``."""
        if self.given is not None:
            return self.given
        return tuple(bregman / step for bregman, step in zip(self.bregman, self.steps))


@dataclass(frozen=True, eq=False)
class History:
    """The relative residuals at each iteration at which the driver checked them."""

    iterations: Array
    primal: Array
    dual: Array


@dataclass(frozen=True, eq=False)
class Result:
    """What ``solve`` found.

    Attributes
    ----------
    x
        The minimiser, in the operators' ``dims`` and inside the box constraints. It is a dict by
        name, unless "x" is the only unknown that is not auxiliary.
    objective
        The sum of the terms at ``x``. A constraint counts as 0 or infinity; NaN means that a
        term has no value.
    converged
        Whether the tolerance was met.
    status
        ``"converged"``, ``"stopped"`` (by the callback), ``"iteration limit"``, or
        ``"precision limit"`` if rounding leaves the optimum open.
    x_step
        ``"diagonal"``, ``"dct"``, ``"fft"``, ``"cholesky"``, ``"woodbury"``, ``"sparse"``,
        ``"cg"``, ``"gmres"``, ``"linearised"``, ``"custom"``, or ``"none"`` for a scheme that
        solves no linear system.
    scheme
        The name of the scheme that took the last step.
    state
        Pass it as ``start`` to go on, or to warm-start a similar problem. It can be pickled.
    """

    x: Any = field(repr=False)
    objective: float
    converged: bool
    status: str
    iterations: int
    x_step: str
    history: History = field(repr=False)
    state: State = field(repr=False)
    scheme: str = "ASB"

    def plot(self) -> "Figure":
        """Draw the residuals against the iterations, and return the figure."""
        from splitpsf.engine.plots import residuals_figure

        return residuals_figure(self)
