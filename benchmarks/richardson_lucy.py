"""The peer in deconvolution: Richardson-Lucy with the extrapolation of Biggs and Andrews (1997)."""

import numpy as np
from scipy.fft import irfftn, rfftn

# A source of which the image sees less than this share of the best seen one is left at 0.
UNSEEN = 1e-2


def richardson_lucy(counts, background, kernel):
    """Yield each iterate. The grid is the kernel's, and its margin is unobserved."""
    shape, image = kernel.shape, tuple(slice(n) for n in counts.shape)
    transfer = rfftn(np.fft.ifftshift(kernel).astype(np.float32))
    back, ratio = transfer.conj(), np.zeros(shape, np.float32)
    ratio[image] = 1
    seen = irfftn(rfftn(ratio) * back, shape)
    scale = np.where(seen > UNSEEN * seen.max(), 1 / np.maximum(seen, 1e-30), 0)
    x = ahead = np.full(shape, max(counts.mean() - background, 1e-3) / kernel.sum(), np.float32)
    change = None
    while True:
        mean = irfftn(rfftn(ahead) * transfer, shape)[image] + np.float32(background)
        ratio[image] = counts / np.maximum(mean, 1e-6)
        last, x = x, ahead * scale * irfftn(rfftn(ratio) * back, shape)
        before, change = change, x - ahead
        pace = 0.0 if before is None else np.vdot(change, before) / np.vdot(before, before)
        # The floor lets a voxel recover from an overshoot, and keeps out slow, subnormal numbers.
        ahead = np.maximum(x + np.float32(np.clip(pace, 0, 1)) * (x - last), 1e-6)
        yield x[image]
