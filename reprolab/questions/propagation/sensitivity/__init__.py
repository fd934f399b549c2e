"""Which input matters: Sobol's indices."""
