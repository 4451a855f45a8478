"""Fit Gaussian kernels that are free to move and to change their widths."""
