"""Means, spreads, quantiles and common probabilities, from one stream of solves."""
