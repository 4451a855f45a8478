"""From grey values to photon counts: gain, offset, noise and defects."""
