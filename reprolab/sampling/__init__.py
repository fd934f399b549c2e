"""Randomized quasi-Monte Carlo points for the random inputs, which the questions share."""
