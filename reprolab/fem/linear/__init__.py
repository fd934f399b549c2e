"""Sparse linear solvers: PETSc's for one matrix, and ours for one in each vector lane."""
