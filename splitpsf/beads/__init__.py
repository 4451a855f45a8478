"""Find the beads of a field, measure them, and sort the good from the bad."""
