"""Tiles, halo and defaults around the problem's statement."""
