"""Part of splitpsf."""
