"""The linear camera that turns detected photons into grey values."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite, positive_number, real_array, working_type
from splitpsf.errors import InputError

__all__ = ["Camera"]


@dataclass(frozen=True)
class Camera:
    """A camera with ``grey = offset + gain × detected photons``.

    Parameters
    ----------
    offset
        The grey value of a voxel that detected nothing.
    gain
        Grey values per detected photon, that is, per photoelectron.
    quantum_efficiency
        The share of incident photons that are detected, in (0, 1]. Photoelectrons are what is
        Poisson distributed, so only `incident_photons` uses it.
    """

    offset: float = 0.0
    gain: float = 1.0
    quantum_efficiency: float = 1.0

    def __post_init__(self) -> None:
        offset = finite("offset", self.offset)
        if offset.ndim:
            raise InputError(f"offset must be one number, not an array of shape {offset.shape}")
        efficiency = positive_number("quantum_efficiency", self.quantum_efficiency)
        if efficiency > 1:
            raise InputError(
                f"quantum_efficiency must be at most 1, not {efficiency:g}: "
                "give a fraction, not a percentage"
            )
        # Python floats serialise to JSON and do not promote float32 data.
        object.__setattr__(self, "offset", float(offset))
        object.__setattr__(self, "gain", positive_number("gain", self.gain))
        object.__setattr__(self, "quantum_efficiency", efficiency)

    @classmethod
    def from_datasheet(
        cls,
        *,
        offset: float,
        electrons_per_count: float,
        em_gain: float = 1.0,
        quantum_efficiency: float = 1.0,
    ) -> Self:
        """Build a camera from its maker's figures.

        Parameters
        ----------
        offset
            The baseline, in grey values.
        electrons_per_count
            The conversion factor of the digitiser.
        em_gain
            The electron-multiplying gain, or 1 for none. Multiplication also doubles the
            variance, which this linear model leaves out.
        quantum_efficiency
            The share of incident photons that are detected.
        """
        conversion = positive_number("electrons_per_count", electrons_per_count)
        return cls(offset, positive_number("em_gain", em_gain) / conversion, quantum_efficiency)

    def to_photons(self, grey: ArrayLike) -> Array:
        """Return the detected photons of grey values; negative below the offset."""
        return (_floats("grey", grey) - self.offset) / self.gain

    def to_grey(self, photons: ArrayLike) -> Array:
        """Return the grey values of detected photons, without noise, rounding or clipping."""
        return self.offset + self.gain * _floats("photons", photons)

    def incident_photons(self, detected: ArrayLike) -> Array:
        """Return the photons that reached the sensor, given those that it detected."""
        return _floats("detected", detected) / self.quantum_efficiency


def _floats(name: str, value: ArrayLike) -> Array:
    """Return real values as floats, so that unsigned integers cannot wrap. NaN passes through."""
    array = real_array(name, value, booleans=True)
    return array.astype(working_type(array), copy=False)
