"""
Undersampled MRI
================

A complex image from a quarter of its Fourier coefficients, by total variation.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal

from splitpsf import Term, solve
from splitpsf.operators import Differences

y, x = np.mgrid[-1:1:96j, -1:1:96j]
head = 1.0 * (np.hypot(y / 0.9, x / 0.7) < 1) - 0.6 * (np.hypot(y / 0.82, x / 0.62) < 1)
head += 0.4 * (np.hypot(y + 0.3, x - 0.2) < 0.18) - 0.3 * (np.hypot(y / 2 - 0.1, x + 0.2) < 0.13)
truth = head * np.exp(0.5j * x)

random = np.random.default_rng(0)
frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(96)] * 2))
sampled = np.flatnonzero(random.random(x.shape) < 0.15 + np.exp(-30 * frequency**2))
transform = pylops.signalprocessing.FFT2D(x.shape, norm="ortho")
fourier = pylops.Restriction(x.size, sampled, dtype=complex) @ transform
kspace = fourier @ truth.ravel() + random.normal(0, 0.01, (sampled.size, 2)) @ [1, 1j]

# Periodic differences share the Fourier basis, so the x-step is exact. Add real=True for a real x.
gradient = Differences(x.shape, periodic=True)
result = solve([Term(pyproximal.L2(b=kspace), fourier), Term(pyproximal.L21(2, 0.005), gradient)])
print(result)

zero_filled = (fourier.H @ kspace).reshape(x.shape)
images = {"Truth": truth, "Zero-filled": zero_filled, "Total variation": result.x}
figure, plots = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for plot, (title, image) in zip(plots, images.items()):
    plot.imshow(np.abs(image), cmap="gray", vmin=0, vmax=1)
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("undersampled_mri.png")
