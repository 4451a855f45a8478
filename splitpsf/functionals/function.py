"""A plain function as a prox."""

from collections.abc import Callable, Iterable

import numpy as np
from pyproximal import ProxOperator

from splitpsf._checks import Array


class Prox(ProxOperator):
    """Wrap ``function(x, tau)``, such as a denoiser, as a PyProximal functional.

    Parameters
    ----------
    function
        Returns the minimiser of ``tau·f + ½‖· − x‖²``. For a denoiser, ``tau`` plays the part of
        the noise variance. If it is no true prox, fix its strength with ``Term(..., step=...)``.
    value
        Returns ``f(x)``. Without it the objective is NaN, and a run stops on its residuals alone.
    shape
        The shape in which both functions want ``x``. By default the engine passes the shape of the
        term's operator, or of the unknown.
    """

    def __init__(
        self,
        function: Callable[[Array, float], Array],
        *,
        value: Callable[[Array], float] | None = None,
        shape: Iterable[int] | None = None,
    ) -> None:
        super().__init__(None, False)
        self.function, self.value = function, value
        self.shape = None if shape is None else tuple(shape)

    def __call__(self, x: Array) -> float:
        return np.nan if self.value is None else self.value(self._shaped(x))

    def prox(self, x: Array, tau: float) -> Array:
        """Call the function on x in its shape."""
        return np.reshape(self.function(self._shaped(x), tau), np.shape(x))

    def _shaped(self, x: Array) -> Array:
        return x if self.shape is None else np.reshape(x, self.shape)
