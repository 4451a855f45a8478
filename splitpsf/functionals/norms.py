"""PyProximal's norms, for weights that are arrays, complex arguments and groups of zeros."""

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf._threads import blockwise


def _towards(x: Array, pull: Array, data: Array) -> Array:
    return (x + np.multiply(pull, data, dtype=np.result_type(x, data))) / (1 + pull)


class L2(pyproximal.L2):
    """``½ Σ sigma |x − b|² + alpha ⟨q, x⟩``, with one ``sigma`` or one for each entry."""

    def __call__(self, x: Array) -> float:
        misfit = np.abs(x if self.b is None else x - self._like(self.b, x))
        value = np.sum(self._like(self.sigma, x) * misfit * misfit, dtype=np.float64) / 2
        if self.q is not None:
            value += self.alpha * np.sum(np.conj(self._like(self.q, x)) * x).real
        return float(value)

    def prox(self, x: Array, tau: float | Array) -> Array:
        if self.q is not None:
            x = x - tau * self.alpha * self._like(self.q, x)
        pull = np.multiply(tau, self._like(self.sigma, x), dtype=x.real.dtype)
        if self.b is None:
            return x / (1 + pull)
        operands = x, pull, self._like(self.b, x)
        if any(np.shape(each) not in ((), x.shape) for each in operands):
            return _towards(*operands)
        flat = (each.ravel() if np.ndim(each) else each for each in operands[1:])
        return blockwise(_towards, x.ravel(), *flat).reshape(x.shape)

    def grad(self, x: Array) -> Array:
        slope = self._like(self.sigma, x) * (x if self.b is None else x - self._like(self.b, x))
        return slope if self.q is None else slope + self.alpha * self._like(self.q, x)

    @staticmethod
    def _like(held: Array, x: Array) -> Array:
        if np.ndim(held) == 0:
            return held
        return np.reshape(held, x.shape) if np.size(held) == x.size else np.asarray(held)


class L21(pyproximal.L21):
    """``Σ sigma ‖group‖``, with one ``sigma`` or one for each group.

    An array of steps has one for each entry, equal within each group.
    """

    def _lengths(self, x: Array) -> Array:
        groups = (np.abs(x) if np.iscomplexobj(x) else x).reshape(self.ndim, -1)
        squares = np.einsum("ij,ij->j", groups, groups)
        return np.sqrt(squares, out=squares)

    @property
    def _weights(self) -> Array | float:
        return np.ravel(self.sigma) if np.ndim(self.sigma) else float(self.sigma)

    def __call__(self, x: Array) -> float:
        return float(np.sum(self._weights * self._lengths(x), dtype=np.float64))

    def prox(self, x: Array, tau: float | Array) -> Array:
        kept = self._lengths(x)
        steps = np.ravel(tau)[: kept.size] if np.ndim(tau) else tau
        threshold = np.maximum(steps * self._weights, np.finfo(x.dtype).tiny, dtype=kept.dtype)
        np.maximum(kept, threshold, out=kept)
        np.divide(-threshold, kept, out=kept)
        kept += 1
        return (x.reshape(self.ndim, -1) * kept).ravel()


class HuberL21(L21):
    """``Σ sigma h(‖group‖)``, where h(t) is ``t²/(2 knee)`` up to the knee, then ``t − knee/2``."""

    def __init__(self, ndim: int, sigma: float, knee: float) -> None:
        super().__init__(ndim, sigma)
        self.knee, self.hasgrad = knee, True

    def __call__(self, x: Array) -> float:
        lengths = self._lengths(x)
        inner = np.minimum(lengths, self.knee)
        values = inner * (lengths - inner / 2) / self.knee
        return float(np.sum(self._weights * values, dtype=np.float64))

    def grad(self, x: Array) -> Array:
        shares = self._weights / np.maximum(self._lengths(x), self.knee)
        return (x.reshape(self.ndim, -1) * shares).reshape(x.shape)

    def prox(self, x: Array, tau: float | Array) -> Array:
        lengths = self._lengths(x)
        pull = (np.ravel(tau)[: lengths.size] if np.ndim(tau) else tau) * self._weights
        kept = np.maximum(lengths - pull, self.knee)
        return (x.reshape(self.ndim, -1) * (kept / (kept + pull))).ravel()

    def proxdual(self, x: Array, tau: float) -> Array:
        return x - tau * self.prox(x / tau, 1 / tau)


class SparseGroups(pyproximal.L21_plus_L1):
    """``sigma (rho ‖x‖₁ + (1 − rho) Σ ‖group‖)``, with groups along the first axis."""

    def prox(self, x: Array, tau: float) -> Array:
        sparse = np.sign(x) * np.maximum(np.abs(x) - tau * self.sigma * self.rho, 0)
        return L21(len(x), self.sigma * (1 - self.rho)).prox(sparse, tau).reshape(x.shape)


class Nuclear(pyproximal.Nuclear):
    """The weighted sum of singular values, found without squaring the matrix."""

    def __call__(self, x: Array) -> float:
        values = np.linalg.svd(x.reshape(self.dim), compute_uv=False)
        return float(np.sum(np.ravel(self.sigma)[: values.size] * values))
