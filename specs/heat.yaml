# yaml-language-server: $schema=../docs/spec.schema.json
# Heat conduction in a square plate whose conductivity k varies at random: the README's example.
geometry: {kind: grid, size: [1, 1], cells: [32, 32]}
inputs:
  k: {kind: field, length: 0.5, std: 0.5, transform: exp(w)}
problem:  # -div(diffusivity grad u) + reaction = source
  diffusivity: k
  reaction: u^3
  source: 1
  dirichlet: {bottom: 0}
data: {samples: 256}
network: {kind: mlp, input: w}
