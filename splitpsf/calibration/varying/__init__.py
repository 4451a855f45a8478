"""Let the weights of a calibrated mixture vary across the field."""
