# yaml-language-server: $schema=../docs/spec.schema.json
# UM-Bridge's cookies benchmark: eight discs of random diffusivity around a heated square.
# Its published expectation of `heat` is 0.0642024. This grid's is 0.2% lower, twenty times the goal.
version: 1
geometry: {kind: grid, cells: [100, 100]}
inputs:
  a1: &disc {kind: uniform, low: 0.01, high: 0.8}
  a2: *disc
  a3: *disc
  a4: *disc
  a5: *disc
  a6: *disc
  a7: *disc
  a8: *disc
problem:
  diffusivity: >
    where((x - 0.2)^2 + (y - 0.2)^2 < 0.13^2, a1,
    where((x - 0.5)^2 + (y - 0.2)^2 < 0.13^2, a2,
    where((x - 0.8)^2 + (y - 0.2)^2 < 0.13^2, a3,
    where((x - 0.2)^2 + (y - 0.5)^2 < 0.13^2, a4,
    where((x - 0.8)^2 + (y - 0.5)^2 < 0.13^2, a5,
    where((x - 0.2)^2 + (y - 0.8)^2 < 0.13^2, a6,
    where((x - 0.5)^2 + (y - 0.8)^2 < 0.13^2, a7,
    where((x - 0.8)^2 + (y - 0.8)^2 < 0.13^2, a8,
    1))))))))
  source: where(max(abs(x - 0.5), abs(y - 0.5)) < 0.1, 100, 0)
  dirichlet: {everywhere: 0}
data: {samples: 128}
network: {kind: mlp, width: 64, output_rank: 40}
optimizer: {kind: adamw, steps: 2000, learning_rate: 0.01, jacobian_weight: 1, directions: 4}
evaluation:
  quantities:
    heat: {integrand: "where(max(abs(x - 0.5), abs(y - 0.5)) < 0.1, u, 0)"}
propagation: {relative_error: 1e-4, quantiles: [0.05, 0.95]}
