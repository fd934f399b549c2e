"""Nonlinear solvers for the discrete equations R(m, u) = 0, with inputs m and unknown state u.

`newton`, `continuation`, `corrector`, `globalization` and `sensitivity` are written for one sample
of m, and the engine runs them over batches. `native_newton` drives faster C++ versions of Newton's
method and of the corrector, which handle the samples that need no special care. `batch_solver`
collects solutions and gradients where some samples may fail.
"""
