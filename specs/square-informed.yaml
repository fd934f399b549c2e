# yaml-language-server: $schema=../docs/spec.schema.json
# The paper's example 1 with one derivative-informed network that trains quickly, from 256 samples.
extends: square.yaml
sweep: {}
data: {samples: 256, test_samples: 1024}
network: {kind: mlp, input: w, basis: derivative, input_rank: 100, output_rank: 100}
optimizer:
  kind: adamw
  steps: 6000
  learning_rate: 6e-3
  weight_decay: 0.05
  jacobian_weight: 5
  directions: 16
