"""Ready-made penalties. Each returns a list of terms, and all take the same first arguments.

shape
    The unknown's shape, of 1 to 3 axes.
weight
    The factor on the penalty.
on
    The unknown's name.
spacing
    The distance between voxels: one number, or one for each axis. Differences are divided by it.
periodic
    Wrap around at the edges, as a periodic blur does. Otherwise they are reflexive.
"""

from splitpsf.regularisers.generalised_variation import generalised_variation
from splitpsf.regularisers.hessian import hessian
from splitpsf.regularisers.huber_variation import huber_variation
from splitpsf.regularisers.smoothness import smoothness
from splitpsf.regularisers.total_variation import total_variation
from splitpsf.regularisers.wavelet_sparsity import wavelet_sparsity

__all__ = [
    "generalised_variation",
    "hessian",
    "huber_variation",
    "smoothness",
    "total_variation",
    "wavelet_sparsity",
]
