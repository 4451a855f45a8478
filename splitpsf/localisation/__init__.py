"""Find and fit point emitters."""
