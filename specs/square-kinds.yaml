# yaml-language-server: $schema=../docs/spec.schema.json
# Kinds of network on example 1, all from the same 256 samples. Each has the settings of least
# validation error among a few short trials, and steps for about 60 CPU seconds. Two need less: the
# linear map is fitted directly, and L-BFGS stops when the validation error no longer falls.
extends: square.yaml
data: {samples: 256, test_samples: 256}
sweep:
  variant:
    linear:
      network: {kind: linear, input_rank: 25, output_rank: 25}
    pca_resnet:
      optimizer: {steps: 30000, patience: 2000}
    mlp:
      network: {kind: mlp, input_rank: 50, output_rank: 50}
      optimizer: {kind: adamw, steps: 55000, learning_rate: 6e-3, weight_decay: 0.5}
    mlp, derivative basis and loss:
      network: {kind: mlp, input: w, basis: derivative, input_rank: 100, output_rank: 100}
      optimizer:
        kind: adamw
        steps: 7500
        learning_rate: 6e-3
        weight_decay: 0.05
        jacobian_weight: 25
        directions: 16
    deeponet:
      network: {kind: deeponet, input_rank: 50, layers: 1, width: 128}
      optimizer: {kind: adamw, steps: 8700, learning_rate: 0.01, weight_decay: 0.3}
    fno:
      network: {kind: fno, layers: 3, width: 8}
      optimizer: {kind: adamw, steps: 4000, batch_size: 2, learning_rate: 0.01}
    transolver:
      network: {kind: transolver, layers: 2, width: 16, heads: 1, slices: 16}
      optimizer: {kind: adamw, steps: 8600, batch_size: 2, learning_rate: 0.01}
  network.seed: [0, 1, 2]
