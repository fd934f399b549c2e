# yaml-language-server: $schema=../docs/spec.schema.json
# A rod of four layers under a uniform load. Its tip's Sobol indices are known in closed form:
# the totals are 0.1801, 0.0919, 0.0331 and 0.0037 for the layers, and 0.7150 for the load.
version: 1
geometry: {kind: grid, cells: [4]}
inputs:
  k: {kind: uniform, low: 0.5, high: 1.5, blocks: [4]}
  f: {kind: uniform, low: 0.5, high: 1.5}
problem: {diffusivity: k, source: f, dirichlet: {left: 0}}
data: {samples: 128}
network: {kind: mlp, width: 32, output_rank: 4}
optimizer: {steps: 1500, jacobian_weight: 1}
evaluation:
  quantities:
    tip: {kind: point, at: [1]}
propagation: {sensitivity: true}
