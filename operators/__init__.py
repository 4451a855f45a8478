"""PyLops linear operators. Lengths are in voxels, and axes run z, y, x."""

from splitpsf.operators.bases import Structure
from splitpsf.operators.blur import GaussianBlur, GaussianDictionary
from splitpsf.operators.convolution import Convolution
from splitpsf.operators.differences import Differences
from splitpsf.operators.kernels import AnalogDictionary, GaussianKernels
from splitpsf.operators.varying import VaryingConvolution

__all__ = [
    "AnalogDictionary",
    "Convolution",
    "Differences",
    "GaussianBlur",
    "GaussianDictionary",
    "GaussianKernels",
    "Structure",
    "VaryingConvolution",
]
