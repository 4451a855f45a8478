"""Builds the manual's site with Sphinx, from the Markdown, the docstrings and the examples."""
