"""The values that pass between the driver and a scheme."""

from dataclasses import dataclass, field
from typing import Any

from splitpsf._checks import Array


@dataclass(frozen=True, eq=False)
class State:
    """An iterate of a splitting scheme for ``Σ fᵢ(Aᵢ x)``. All arrays are flat.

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
    """

    x: Array
    splits: tuple[Array, ...]
    bregman: tuple[Array, ...]
    steps: tuple[float, ...]
    x_step: str = "none"
    memory: Any = field(default=None, repr=False)

    @property
    def duals(self) -> tuple[Array, ...]:
        """For each term, the subgradient bᵢ/γᵢ of fᵢ at zᵢ."""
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
        The minimiser, in the operators' ``dims`` and inside the box constraints.
    objective
        The sum of the terms at ``x``. A constraint counts as 0 or infinity; NaN means that a
        term has no value.
    converged
        Whether the tolerance was met.
    status
        ``"converged"``, ``"stopped"`` (by the callback) or ``"iteration limit"``.
    x_step
        ``"diagonal"``, ``"dct"``, ``"fft"``, ``"cholesky"``, ``"woodbury"``, ``"cg"``,
        ``"linearised"`` or ``"custom"``.
    state
        Pass it as ``start`` to go on, or to warm-start a similar problem. It can be pickled.
    """

    x: Array = field(repr=False)
    objective: float
    converged: bool
    status: str
    iterations: int
    x_step: str
    history: History = field(repr=False)
    state: State = field(repr=False)
