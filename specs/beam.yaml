# yaml-language-server: $schema=../docs/spec.schema.json
# A rubber beam of random stiffness, clamped on the left and bent far down by a load on the right.
# It has 56,355 unknowns, and its samples share one factorization.
version: 1
geometry: {kind: grid, size: [0.4, 0.1, 0.1], cells: [32, 8, 8], cell_type: tetrahedron}
inputs:
  E: {kind: field, length: 0.1, std: 0.3, transform: 2e6*exp(w)}
problem:
  kind: elasticity
  law: neo_hookean
  degree: 2
  young: E
  dirichlet: {left: 0}
  traction: {right: [0, -1e4, 0]}
data: {samples: 128, test_samples: 32}
network: {kind: mlp, input: w, basis: derivative, basis_samples: 16, input_rank: 64, output_rank: 24}
optimizer:
  kind: adamw
  steps: 3000
  learning_rate: 6e-3
  weight_decay: 0.05
  jacobian_weight: 5
  directions: 8
evaluation:
  tolerance: 1e-4
  mesh_error_samples: 1
  quantities:
    tip: {kind: point, at: [0.4, 0.05, 0.05], component: 1}
