# yaml-language-server: $schema=../docs/spec.schema.json
# A wall of three layers is heated on one face for two hours, and then cools. From six thermometers,
# read every quarter of an hour, we infer each layer's conductivity and heat capacity. SI units.
version: 1
geometry: {kind: grid, size: [0.12, 0.12], cells: [24, 12]}
inputs:
  k: {kind: normal, mean: log(1.0), std: 0.3, transform: exp(w), blocks: [3, 1]}
  c: {kind: normal, mean: log(1.5e6), std: 0.2, transform: exp(w), blocks: [3, 1]}
problem:
  kind: reaction_diffusion
  capacity: c
  diffusivity: k*(1 + 0.004*u)
  flux:
    left: 1500*exp(-(y/0.06)^2)*sin(pi*min(t/7200, 1))^2 - 8*u
    right: -8*u
time: {end: 14400, steps: 64, saved: 16}
data: {samples: 192, test_samples: 32}
network: {kind: mlp, input: w, width: 64, output_rank: 40}
optimizer: {steps: 3000, patience: 400}
evaluation:
  quantities:
    stored: {integrand: c*u, time: 7200}
inference:
  synthetic: {grid: [3, 2]}
  noise: 0.2
  effective_samples: 1000
  compare: false
