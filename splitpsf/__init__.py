"""Operator splitting for inverse problems, and PSF calibration."""
