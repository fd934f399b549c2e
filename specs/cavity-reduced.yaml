version: 1
geometry: {kind: grid, cells: [16, 16], cell_type: triangle, refine: {error: 0.005, samples: 8}}
inputs:
  Re: {kind: uniform, low: log(500), high: log(3000), transform: exp(w)}
  a: &mode {kind: uniform, low: -1, high: 1}
  b: *mode
  c: *mode
problem:
  kind: navier_stokes
  viscosity: 1/Re
  dirichlet: {everywhere: 0, top: ["16*x^2*(1-x)^2*(1 + 0.3*a + 0.4*b*cos(pi*x) + 0.3*c*cos(2*pi*x))", 0]}
  load_steps: 4
data: {samples: 128, test_samples: 32}
network: {kind: mlp, input: w, output_rank: 60, width: 64, layers: 3, reduced_corrector: true}
optimizer: {kind: adamw, steps: 5000, learning_rate: 6e-3, jacobian_weight: 1, directions: 4}
evaluation:
  mesh_error_samples: 2
  quantities:
    energy: {integrand: (velocity_0^2 + velocity_1^2)/2}
    drag: {kind: force, boundary: top}
    floor: {kind: force, boundary: bottom}
    centre: {kind: point, at: [0.5, 0.1]}
