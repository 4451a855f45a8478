"""
Models of a PSF
===============

Theory, and the Gaussian that is often put in its place. The pictures show the light's cube root.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import BornWolf, Grid, ScalarPSF, theoretical_gaussian

optics = {"wavelength": 0.52, "numerical_aperture": 1.4, "refractive_index": 1.518}
models = {
    "Born-Wolf, paraxial": BornWolf(**optics),
    "Widefield": ScalarPSF(**optics),
    "Confocal": ScalarPSF(**optics, modality="confocal"),
    "Gaussian": theoretical_gaussian(**optics),
}
widths = {name: np.round(1000 * psf.fwhm()) for name, psf in models.items()}

figure, plots = plt.subplots(1, 4, figsize=(9, 3.9), layout="constrained", sharey=True)
for plot, (name, psf) in zip(plots, models.items()):
    section = psf.render(Grid((151, 1, 101), 0.02))[:, 0]
    plot.imshow(np.cbrt(section), "magma", vmin=0, extent=(-1, 1, 1.5, -1.5))
    axial, _, lateral = widths[name]
    plot.set(title=f"{name}\nFWHM {axial:.0f} × {lateral:.0f} nm", xlabel="x (µm)")
plots[0].set_ylabel("z (µm)")
figure.savefig("psf_models.png")
