"""Topology optimization over any map from m to u."""
