# yaml-language-server: $schema=../docs/spec.schema.json
# The three layers of wall.yaml in 3D, under a heater of uncertain power. Which of the seven inputs
# matter to the heated face after an hour, and to the back after four? SI units.
version: 1
geometry: {kind: grid, size: [0.12, 0.12, 0.12], cells: [15, 6, 6]}
inputs:
  k: {kind: normal, mean: log(1.0), std: 0.3, transform: exp(w), blocks: [3, 1, 1]}
  c: {kind: normal, mean: log(1.5e6), std: 0.2, transform: exp(w), blocks: [3, 1, 1]}
  power: {kind: normal, mean: log(1500), std: 0.1, transform: exp(w)}
problem:
  capacity: c
  diffusivity: k*(1 + 0.004*u)
  flux:
    left: power*exp(-(y^2 + z^2)/0.06^2)*sin(pi*min(t/7200, 1))^2 - 8*u
    right: -8*u
time: {end: 14400, steps: 48, saved: 8}
data: {samples: 512, test_samples: 16}
network: {kind: mlp, input: w, width: 64, output_rank: 24}
optimizer: {steps: 4000, patience: 1000}
evaluation:
  quantities:
    face: {kind: point, at: [0, 0, 0], time: 3600}
    back: {kind: point, at: [0.12, 0, 0]}
propagation: {relative_error: 1e-3, sensitivity: true}
