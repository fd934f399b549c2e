"""Neural operators: networks that map the inputs of a PDE to its solution, and their training.

A network is a fixed affine encoder, a trainable core, and a fixed affine decoder.

- `encoder` and `svd` hold the affine maps and the SVD that gives their bases.
- `kinds` holds the architectures of the core.
- `loss` and `training/` fit a core to solved samples, and `weights` stores it.
- `neural_operator` puts the three parts together as a torch module, and `trained_network` offers
  that as a NumPy function.

Only `svd` and `network_input` can be imported without loading torch.
"""
