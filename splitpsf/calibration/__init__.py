"""From stacks of beads to a PSF."""
