# yaml-language-server: $schema=../docs/spec.schema.json
# The wall in 3D, with a heater of uncertain power. Which of its seven inputs matter?
extends: wall.yaml
geometry: {kind: grid, size: [0.12, 0.12, 0.12], cells: [15, 6, 6]}
inputs:
  k: {blocks: [3, 1, 1]}
  c: {blocks: [3, 1, 1]}
  power: {kind: normal, mean: log(1500), std: 0.1, transform: exp(w)}
problem:
  flux:
    left: power*exp(-(y^2 + z^2)/0.06^2)*sin(pi*min(t/7200, 1))^2 - 8*u
time: {steps: 48, saved: 8}
data: {samples: 512, test_samples: 16}
network: {output_rank: 24}
optimizer: {steps: 4000, patience: 1000}
evaluation:
  quantities:
    stored: null
    face: {kind: point, at: [0, 0, 0], time: 3600}
    back: {kind: point, at: [0.12, 0, 0]}
inference: null
propagation: {relative_error: 1e-3, sensitivity: true}
