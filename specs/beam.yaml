# yaml-language-server: $schema=../docs/spec.schema.json
# A steel beam of random stiffness, clamped on the left and pulled down on the right: 56,355 unknowns.
version: 1
geometry: {kind: grid, size: [4, 1, 1], cells: [64, 16, 16], cell_type: tetrahedron}
inputs:
  E: {kind: field, length: 1, std: 0.3, transform: 2e11*exp(w)}
problem:
  kind: elasticity
  young: E
  dirichlet: {left: 0}
  traction: {right: [0, -1e6, 0]}
data: {samples: 512, test_samples: 64}
network: {kind: mlp, input: w, input_rank: 64, output_rank: 32}
evaluation:
  quantities:
    tip: {kind: point, at: [4, 0.5, 0.5], component: 1}
    compliance: {kind: compliance}
