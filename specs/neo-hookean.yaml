# yaml-language-server: $schema=../docs/spec.schema.json
# A rubber block of random stiffness, clamped below and dragged far sideways by a load on top.
version: 1
geometry: {kind: grid, size: [1, 1], cells: [40, 40], cell_type: triangle}
problem:
  kind: python
  path: neo_hookean.py
  components: 2
  dirichlet: {bottom: 0}
  parameters: {poisson: 0.3, shear: 0.4, pull: 0.4}
  load_steps: 4
prior: {gamma: 0.4, delta: 1, transform: exp(w)}
data: {samples: 256}
network: {kind: mlp, input: w, basis: derivative, input_rank: 100, output_rank: 100}
optimizer:
  kind: adamw
  steps: 3000
  learning_rate: 6e-3
  weight_decay: 0.05
  jacobian_weight: 5
  directions: 8
evaluation:
  tolerance: 1e-8
  quantities:
    compliance: {kind: compliance}
    sway: {kind: point, at: [1, 1], component: 0}
