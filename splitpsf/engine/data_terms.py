"""What choosing a weight needs of a data term: to hide some data, and the misfit of pure noise."""

import copy
import math
from functools import cache

import numpy as np
import pyproximal
import scipy.special
from numpy.typing import ArrayLike
from pyproximal import ProxOperator

from splitpsf._checks import Array, positive
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson

# The expected deviance is tabulated between these means. Above, it is ½ to a part in a thousand.
_MEANS = np.geomspace(1e-6, 200, 200)


def data_of(f: ProxOperator) -> Array:
    """Return the data that a functional fits."""
    if isinstance(f, Poisson):
        return f.counts
    plain = type(f) is pyproximal.L2 and f.Op is None and f.q is None
    data = f.b if plain else f.g if type(f) is pyproximal.L1 else None
    if data is None or np.ndim(data) == 0:
        raise InputError(
            "the first term must be the data term: Poisson(counts), pyproximal.L2(b=data) or "
            f"pyproximal.L1(g=data), not this {type(f).__name__.strip('_')}"
        )
    return np.asarray(data)


def weights_of(f: ProxOperator) -> Array:
    """Return each datum's weight, which is 0 where it is ignored."""
    data = data_of(f)
    if isinstance(f, Poisson):
        return np.ones(data.shape) if f.mask is None else 1.0 * ~f.mask
    return _like(
        data, "sigma", np.asarray(f.sigma, data.real.dtype if data.dtype.kind in "fc" else float)
    )


def restricted(f: ProxOperator, kept: Array) -> ProxOperator:
    """Return the functional of those data alone."""
    weights = weights_of(f) * kept
    if isinstance(f, Poisson):
        return Poisson(f.counts, f.background, mask=weights == 0)
    if type(f) is pyproximal.L1:
        return pyproximal.L1(weights, g=f.g)
    result = copy.copy(f)
    result.sigma = weights
    return result


def expected_misfit(f: ProxOperator, image: Array, noise: ArrayLike | None) -> float:
    """Return the functional's mean value over the noise, if ``image`` were the truth."""
    data, weights = data_of(f), weights_of(f)
    if isinstance(f, Poisson):
        if noise is not None:
            raise InputError("noise must be left out: a Poisson term knows its own")
        means = image.reshape(data.shape) + f.background
        return float(np.sum(weights * np.interp(means, _MEANS, _expected_deviances())))
    if noise is None:
        raise InputError("noise must be given: the standard deviation of the data's noise")
    spread = _like(data, "noise", positive("noise", noise))
    if type(f) is pyproximal.L2:
        return float(np.sum(weights * spread**2) / 2)
    mean_size = math.sqrt(math.pi) / 2 if np.iscomplexobj(data) else math.sqrt(2 / math.pi)
    return float(np.sum(weights * spread) * mean_size)


def _like(data: Array, name: str, values: Array) -> Array:
    if values.size == data.size:
        return values.reshape(data.shape)
    try:
        return np.broadcast_to(values, data.shape)
    except ValueError:
        raise InputError(f"{name} has shape {values.shape}, but the data {data.shape}") from None


@cache
def _expected_deviances() -> Array:
    """The usual ½ a voxel is wrong by 15% at one photon, and by far more in the dark."""
    counts = np.arange(2 * _MEANS[-1])[:, None]
    logs = scipy.special.xlogy(counts, _MEANS) - _MEANS - scipy.special.gammaln(counts + 1)
    return np.sum(np.exp(logs) * scipy.special.kl_div(counts, _MEANS), axis=0)
