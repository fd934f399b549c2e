"""A study as it is stored: its plan, samples, networks, numbers and record."""
