"""Hold a measured PSF against what its optics allow."""

from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.optics.theory import diffraction_limit


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The emission wavelength in µm and the objective. The NA implies a missing index."""

    wavelength: float
    numerical_aperture: float
    refractive_index: float | None = None

    def __post_init__(self) -> None:
        self.fwhm()

    @property
    def index(self) -> float:
        """The given index, or else that of the first of air, water and oil that allows the NA."""
        media = (index for index in (1.0, 1.333, 1.518) if self.numerical_aperture < 0.97 * index)
        return self.refractive_index or next(media, max(1.518, self.numerical_aperture))

    def fwhm(self) -> Array:
        """Return the widefield diffraction limit in z, y and x."""
        return diffraction_limit(
            wavelength=self.wavelength,
            numerical_aperture=self.numerical_aperture,
            refractive_index=self.index,
        )

    def contradictions(self, fwhm: Array) -> list[str]:
        """Return a warning for widths that these optics can hardly give."""
        ratios, notes = dict(zip("xyz", fwhm[::-1] / self.fwhm()[::-1])), []
        # A confocal with a closed pinhole reaches 1/√2 of the widefield width.
        for wrong, verdict, advice in (
            (
                lambda r: r < 0.6,
                "narrower than these optics allow",
                "Check the voxel size, the wavelength and the NA.",
            ),
            (
                lambda r: r > 2,
                "far wider than these optics should give",
                "Check the voxel size, the bead's size and the immersion.",
            ),
        ):
            if axes := [
                f"{axis} ({np.round(ratio, 2):g} times theory)"
                for axis, ratio in ratios.items()
                if wrong(ratio)
            ]:
                notes.append(f"The PSF is {verdict} in {' and '.join(axes)}. {advice}")
        return notes
