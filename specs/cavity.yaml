# yaml-language-server: $schema=../docs/spec.schema.json
# A lid-driven cavity, for Re from 100 to 1000 and a lid whose speed varies at random along it.
version: 1
geometry: {kind: grid, cells: [32, 32], cell_type: triangle}
inputs:
  Re: {kind: uniform, low: log(100), high: log(1000), transform: exp(w)}
  lid: {kind: field, length: 1, std: 0.2}
problem:
  kind: navier_stokes
  viscosity: 1/Re
  dirichlet: {everywhere: 0, top: [1 + lid, 0]}
data: {samples: 256, test_samples: 64}
network: {kind: mlp, input: w, basis: derivative, basis_samples: 16, input_rank: 24, output_rank: 80}
optimizer:
  kind: adamw
  steps: 6000
  learning_rate: 6e-3
  weight_decay: 0.05
  jacobian_weight: 5
  directions: 8
evaluation:
  quantities:
    energy: {integrand: (velocity_0^2 + velocity_1^2)/2}
    drag: {kind: force, boundary: bottom}
