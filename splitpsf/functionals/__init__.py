"""PyProximal functionals that PyProximal lacks, or gets wrong."""

from splitpsf.functionals.corrected import SCAD, Huber, Log1
from splitpsf.functionals.function import Prox
from splitpsf.functionals.poisson import Poisson, deviance
from splitpsf.functionals.smooth import Smooth

__all__ = ["SCAD", "Huber", "Log1", "Poisson", "Prox", "Smooth", "deviance"]
