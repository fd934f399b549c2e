"""Train a neural operator's core with Lightning, and keep the weights that validate best.

- `batch` holds what a further term of the loss sees, and the protocol of such a term.
- `fit` sets up the Trainer and runs it.
"""
