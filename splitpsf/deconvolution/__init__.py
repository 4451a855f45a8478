"""Margins, defaults, stopping and tiles around the problem's statement."""
