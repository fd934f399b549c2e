# yaml-language-server: $schema=../docs/spec.schema.json
# A rubber beam that is bent far down and sideways, with the reduced corrector. Its four segments
# have random stiffnesses, and it has 32,955 unknowns. Lengths are in metres and stresses in pascals.
version: 1
geometry: {kind: grid, size: [0.4, 0.1, 0.1], cells: [32, 6, 6], cell_type: tetrahedron}
inputs:
  E: {kind: normal, std: 0.3, blocks: [4, 1, 1], transform: 2e6*exp(w)}
  py: {kind: uniform, low: 0.5e4, high: 4e4}
  pz: {kind: uniform, low: -1e4, high: 1e4}
problem:
  kind: elasticity
  law: neo_hookean
  degree: 2
  young: E
  dirichlet: {left: 0}
  traction: {right: [0, -py, pz]}
data: {samples: 128, test_samples: 16}
network: {kind: mlp, input: w, output_rank: 40, width: 64, layers: 3, reduced_corrector: true}
optimizer: {kind: adamw, steps: 5000, learning_rate: 6e-3, jacobian_weight: 1, directions: 4}
evaluation:
  mesh_error_samples: 1
  quantities:
    deflection: {kind: point, at: [0.4, 0.05, 0.05], component: 1}
    shortening: {kind: point, at: [0.4, 0.05, 0.05], component: 0}
