# yaml-language-server: $schema=../docs/spec.schema.json
# Two chips heat a board of random conductivity, which is cooled along one edge. Either may
# overheat, so there are two failure regions. How likely is that? SI units, and degrees Celsius.
version: 1
geometry: {kind: grid, size: [0.08, 0.04], cells: [64, 32]}
inputs:
  k: {kind: field, length: 0.04, std: 0.15, transform: 20*exp(w)}
  power: {kind: normal, std: 0.03, transform: exp(w)}
problem:
  degree: 2
  diffusivity: k
  source: >
    4e6*power*(exp(-((x - 0.015)^2 + (y - 0.02)^2)/0.006^2)
    + exp(-((x - 0.065)^2 + (y - 0.02)^2)/0.006^2))
  dirichlet: {bottom: 25}
network: {kind: none}
evaluation:
  quantities:
    hottest: {kind: max}
propagation: {exceedance: {hottest: 48}, probability_error: 0.1, max_solves: 3000}
