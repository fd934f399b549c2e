"""Benchmarks of reprolab's speed, memory and statistical accuracy.

Run them with `./run python -m benchmarks [PART...]`. Most speeds are ratios of two times from the
same run, so they depend little on the machine. `docs/benchmarks/` has the measured figures.
"""
