"""Sums of separable kernels on a grid, each given by one factor an axis."""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array

# A Gaussian is cut where it falls under 1e-16 of its peak: smaller values only slow BLAS down.
REACH = 8.6
