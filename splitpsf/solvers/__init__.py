"""Solvers that are not splitting schemes: the working set, Fisher scoring and CMA-ES."""
