"""Allow for noise beyond what a given camera explains.

In photons, ``variance = factor × mean + read variance``. Electron multiplication makes the factor
2. Photons over the factor are then about Poisson, as if the gain were that much higher.
"""

from dataclasses import replace

from splitpsf.camera.choice import NoiseModel
from splitpsf.camera.transfer import SIGNIFICANT, Noise

_NOTABLE = 1.1  # A smaller excess of variance changes no uncertainty by over 5%.
_EM = 1.6, 2.4  # Factors that are 2, within a datasheet's tolerance.


def excess_factor(noise: Noise, offset: float | None, gain: float, mapped: float) -> float:
    """Return the factor. ``mapped`` is the read variance that is known, in grey²."""
    if (line := noise.line) is None:
        return 1.0
    factor, doubt = line.slope / gain, SIGNIFICANT * line.slope_error / gain
    if factor - doubt < 1 or factor < _NOTABLE:
        return 1.0
    if offset is not None and noise.background > offset:
        # The background bounds it, and more precisely, if there is no read noise besides.
        most = (line.variance - mapped) / (noise.background - offset) / gain
        factor = most if most < factor + doubt else factor
    return factor if factor >= _NOTABLE else 1.0


def with_read_noise(model: NoiseModel, noise: Noise, mapped: float) -> NoiseModel:
    """Return the model with the read variance that the background shows beyond ``mapped``."""
    if (line := noise.line) is None:
        return model
    unit, level = model.camera.gain**2, float(model.camera.to_photons(noise.background))
    explained = level + mapped / unit
    seen, doubt = line.variance / unit, SIGNIFICANT * line.variance_error / unit
    if seen - doubt > _NOTABLE * explained:
        return replace(model, read_variance=seen - explained)
    return replace(model, read_variance=0.0) if mapped else model


def excess_note(factor: float, gain: float) -> str:
    cause = ""
    if factor > _EM[0]:
        cause = ", as that of an EM camera is at its nominal gain"
    if factor > _EM[1]:
        cause = ", so check that the gain is in grey values per photon, not the inverse"
    return (
        f"The noise's variance is {factor:.2g} times what a gain of {gain:.4g} explains{cause}. "
        "Detection and uncertainties allow for that. Photons follow the given gain."
    )
