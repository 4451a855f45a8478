"""ASB for large problems, with the work between transforms done in one compiled pass a term."""
