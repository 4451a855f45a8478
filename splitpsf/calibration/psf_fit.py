"""What both methods return: a mixture, and the beads as it fits them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.optics import GaussianMixture, VaryingMixture
from splitpsf.optics.bead import Bead


@dataclass(frozen=True, eq=False)
class PSFFit:
    """A mixture, and the beads with the positions, photons and backgrounds that go with it.

    Attributes
    ----------
    frontier
        Each mixture that the fit passed on its way, with its deviance, smallest first.
    penalty
        The L1 penalty that chose the kernels, if the paper's method did.
    """

    psf: GaussianMixture
    beads: tuple[Bead, ...]
    frontier: tuple[tuple[GaussianMixture, float], ...] = ()
    penalty: float | None = None

    @cached_property
    def deviance(self) -> float:
        """The sum of the beads' deviances."""
        return sum(bead.deviance(self.psf) for bead in self.beads)

    @property
    def places(self) -> Array:
        """Each bead's (y, x) in the field, if it knows its corner, and else in its window."""
        return np.array(
            [b.position[-2:] + (0 if b.corner is None else b.corner) for b in self.beads]
        )

    @cached_property
    def mean_psf(self) -> GaussianMixture:
        """The PSF that the sum of the beads shows."""
        if not isinstance(self.psf, VaryingMixture):
            return self.psf
        return self.psf.mean_over(self.places, np.array([bead.photons for bead in self.beads]))

    def on(self, beads: Sequence[Bead]) -> "PSFFit":
        """Carry a fit to pooled beads over to the beads that were pooled."""
        photons = sum(bead.photons for bead in self.beads)
        return rescaled(beads, self.psf.weights * photons, self.psf.centers, self.psf.sigmas)


def rescaled(beads: Sequence[Bead], weights: Array, centers: Array, sigmas: Array) -> PSFFit:
    """Normalise weights that are photons of all beads together, and move their sum to the beads."""
    kept = weights > 1e-9 * weights.max(initial=0)
    if not kept.any():
        raise InputError("no kernel is left: lower the penalty, or check the background")
    factor = weights[kept].sum() / sum(bead.photons for bead in beads)
    psf = GaussianMixture(weights[kept], centers[kept], sigmas[kept])
    return PSFFit(psf, tuple(replace(bead, photons=float(bead.photons * factor)) for bead in beads))
