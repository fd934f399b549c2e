# yaml-language-server: $schema=../docs/spec.schema.json
# Sixteen heaters should hold a pattern of temperature in a plate of random conductivity. Which
# setting keeps the worst 5% of the plates nearest to it? SI units, and kelvin above the frame.
version: 1
geometry: {kind: grid, size: [0.2, 0.2], cells: [32, 32]}
inputs:
  k: {kind: field, length: 0.1, std: 0.6, transform: 15*exp(w)}
  power: {kind: design, low: 0, high: 2e6, initial: 5e5, blocks: [4, 4]}
problem:
  diffusivity: k
  reaction: 2e-5*((u + 300)^4 - 300^4)
  source: power
  dirichlet: {everywhere: 0}
data: {samples: 128, test_samples: 16}
network: {kind: mlp, input: w, basis: derivative, width: 128, input_rank: 64, output_rank: 32}
optimizer: {kind: adamw, steps: 3000, learning_rate: 0.01, jacobian_weight: 1, directions: 4}
evaluation:
  quantities:
    misfit: {integrand: (u - 100*sin(pi*x/0.2)*sin(pi*y/0.2)*(0.5 + x/0.2))^2/0.04}
design:
  minimize: cvar(sqrt(misfit), 0.95)
