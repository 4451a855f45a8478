"""The checks of ``splitpsf.testing``, one a file."""
