# yaml-language-server: $schema=../docs/spec.schema.json
# The benchmark of Aristoff and Bangerth (SIAM Review 65, 2023): a membrane of 64 blocks.
version: 1
geometry: {kind: grid, cells: [32, 32]}
inputs:
  a: {kind: normal, mean: 4, std: 2, transform: exp(w), blocks: [8, 8]}
problem: {diffusivity: a, source: 10, dirichlet: {everywhere: 0}}
network: {kind: mlp, input: w, input_rank: 64, output_rank: 50}
optimizer: {kind: adamw, steps: 2000, jacobian_weight: 1, directions: 8}
inference:
  observations: aristoff-bangerth.csv
  noise: 0.05
  effective_samples: 7000
  max_solves: 1500000
