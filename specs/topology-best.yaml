# yaml-language-server: $schema=../docs/spec.schema.json
# Our most accurate network for the paper's example 2, from 256 samples and their Jacobians.
extends: topology.yaml
sweep: {}
data: {samples: 256, test_samples: 1024}
network:
  kind: mlp
  input: w
  basis: derivative
  input_rank: 200
  output_rank: 200
  enrichment: 2000
optimizer:
  kind: adamw
  steps: 16000
  batch_size: 16
  learning_rate: 6e-3
  weight_decay: 0.03
  jacobian_weight: 15
  directions: 16
