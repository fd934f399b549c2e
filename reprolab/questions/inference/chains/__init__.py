"""Sampling a posterior. It sees only a Gaussian prior and a map to residuals."""
