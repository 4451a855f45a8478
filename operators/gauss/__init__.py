"""The Gauss transform: sums of many Gaussians at many points."""
