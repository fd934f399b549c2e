# yaml-language-server: $schema=../docs/spec.schema.json
# A lid-driven cavity at Reynolds numbers from 2,000 to 7,500, with the reduced corrector. Three
# random numbers shape the lid's velocity. The mesh is refined adaptively, mostly along the walls.
version: 1
geometry: {kind: grid, cells: [40, 40], cell_type: triangle, refine: {error: 0.0015, samples: 8}}
inputs:
  Re: {kind: uniform, low: log(2000), high: log(7500), transform: exp(w)}
  a: &mode {kind: uniform, low: -1, high: 1}
  b: *mode
  c: *mode
problem:
  kind: navier_stokes
  viscosity: 1/Re
  dirichlet:
    everywhere: 0
    top: ["16*x^2*(1 - x)^2*(1 + 0.3*a + 0.4*b*cos(pi*x) + 0.3*c*cos(2*pi*x))", 0]
  load_steps: 4
data: {samples: 128, test_samples: 64}
network: {kind: mlp, input: w, output_rank: 60, width: 64, layers: 3, reduced_corrector: true}
optimizer: {kind: adamw, steps: 5000, learning_rate: 6e-3, jacobian_weight: 1, directions: 4}
evaluation:
  tolerance: 1e-4
  mesh_error_samples: 8
  quantities:
    drag: {kind: force, boundary: top}
    backflow: {kind: point, at: [0.5, 0.1]}  # the horizontal velocity under the main vortex
