"""Expressions in the states and their gradients, such as stresses, at points of the mesh."""
