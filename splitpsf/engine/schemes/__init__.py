"""Splitting schemes, one a file."""
