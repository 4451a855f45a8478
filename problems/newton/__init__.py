"""Second-order steps on a few positive weights."""
