# yaml-language-server: $schema=../docs/spec.schema.json
# The log-diffusivity of the paper's example 1, from 49 noisy values of u.
extends: square-informed.yaml
data: {test_samples: 64}
evaluation: {out_of_distribution: null}
inference:
  synthetic: {grid: [7, 7]}
  relative_noise: 0.02
