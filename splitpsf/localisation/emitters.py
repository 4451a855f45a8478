"""The result of a fit, in photons and µm."""

from dataclasses import dataclass, field

import numpy as np

from splitpsf._checks import Array
from splitpsf.localisation.spot import Spot


@dataclass(frozen=True, eq=False)
class Emitters:
    """Fitted emitters, one a row. Each adds ``photons × voxel volume × psf(x − position)``.

    Attributes
    ----------
    positions
        In µm from the centre of the first voxel, with one column for each axis of the PSF.
        In a single plane z is NaN, unless the PSF encodes depth.
    background
        The photons per voxel under the emitter, without the light of other emitters.
    position_uncertainty, photon_uncertainty
        Cramér-Rao standard deviations, from the Fisher matrix of all that was fitted together.
        They cover noise, not errors of the PSF model.
    reduced_deviance
        Twice the deviance per voxel of the fitted window: about 1 for a perfect model.
    converged
        False if the fit did not settle, ran out of its window or found no light.
    frame_photons, frame_photon_uncertainty
        The light that each emitter put into a single plane, where ``photons`` is what it would put
        into a whole z-stack. None unless a plane was fitted with a 3-D PSF.
    """

    positions: Array
    photons: Array
    background: Array
    position_uncertainty: Array
    photon_uncertainty: Array
    reduced_deviance: Array
    converged: Array
    frame_photons: Array | None = field(default=None, kw_only=True)
    frame_photon_uncertainty: Array | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.photons)


def from_fits(rows: Array, spot: Spot) -> Emitters:
    """Convert rows that have the fields of `FIT`."""
    axes, (height, depth) = slice(-spot.psf.ndim, None), rows["value"][:, :2].T
    error, in_plane, in_plane_error = rows["error"], None, None
    if spot.plane:
        total, slope = spot.light_in_plane(depth), height * spot.light_in_plane(depth, 1)
        with np.errstate(invalid="ignore"):
            variance = (total * error[:, 0]) ** 2 + (slope * error[:, 1]) ** 2
            in_plane_error = np.sqrt(variance + 2 * total * slope * rows["covariance"])
        in_plane = height * total
    positions = rows["value"][:, 1:] * spot.unit - spot.anchor
    return Emitters(
        positions=np.where(spot.fitted, positions, np.nan)[:, axes],
        photons=height / spot.peak,
        background=rows["level"].copy(),
        position_uncertainty=np.where(spot.fitted, error[:, 1:] * spot.unit, np.nan)[:, axes],
        photon_uncertainty=error[:, 0] / spot.peak,
        reduced_deviance=2
        * rows["deviance"].clip(0)
        / np.where(rows["voxels"], rows["voxels"], np.nan),
        converged=rows["converged"] > 0,
        frame_photons=in_plane,
        frame_photon_uncertainty=in_plane_error,
    )
