# yaml-language-server: $schema=../docs/spec.schema.json
# Kinds of network on example 1, all from the same 256 samples.
extends: square-best.yaml
data: {test_samples: 256}
sweep:
  variant:
    linear:
      network: {kind: linear, input_rank: 50, output_rank: 50}
      optimizer: {kind: lbfgs}
    pca_resnet:
      network: {kind: pca_resnet, input_rank: 50, output_rank: 25}
      optimizer: {kind: lbfgs, steps: 500}
    mlp:
      network: {basis: pca, input_rank: 50, output_rank: 50}
      optimizer: {jacobian_weight: 0}
    deeponet:
      network: {kind: deeponet, input_rank: 50}
      optimizer: {jacobian_weight: 0, steps: 3000, learning_rate: 3e-3}
    fno:
      network: {kind: fno}
      optimizer: {jacobian_weight: 0, steps: 2000, batch_size: 8}
    mlp, derivative basis:
      optimizer: {jacobian_weight: 0}
    mlp, derivative basis and loss: {}
