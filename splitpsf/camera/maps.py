"""The offset, gain and read noise of each pixel of an sCMOS camera (Huang et al. 2013)."""

from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError


@dataclass(frozen=True, eq=False)
class CameraMaps:
    """Images of the dark grey value, the grey values a photon, and the dark variance in grey².

    Any may be None. A pixel where one is NaN, or where the gain is 0, is left out.
    """

    offset: Array | None = None
    gain: Array | None = None
    variance: Array | None = None

    def __bool__(self) -> bool:
        return any(each is not None for each in vars(self).values())

    def usable(self, shape: Shape) -> Array:
        """Return the pixels that the maps describe, having checked them against a frame's plane."""
        usable = np.ones(shape, bool)
        for name, values in vars(self).items():
            if values is None:
                continue
            if values.shape != shape:
                raise InputError(
                    f"the {name} map has shape {values.shape}, but the frames have {shape}: crop "
                    "it to the part of the sensor that was recorded"
                )
            if name != "offset" and (values < 0).any():
                raise InputError(f"the {name} map has negative values: check that it is that map")
            usable &= np.isfinite(values) & ((values > 0) | (name != "gain"))
        if usable.mean() < 0.5:
            raise InputError("most pixels of the maps are NaN, or have a gain of 0: check the maps")
        return usable
