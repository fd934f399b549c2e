# yaml-language-server: $schema=../docs/spec.schema.json
# Flow past a cylinder. At speed 0.3 it is case 2D-1 of Schäfer and Turek (1996), with Re = 20.
version: 1
geometry:
  kind: plate
  size: [2.2, 0.41]
  holes: [{center: [0.2, 0.2], radius: 0.05, mesh_size: 0.0035}]
  mesh_size: 0.04
  curved: true
inputs:
  speed: {kind: uniform, low: 0.1, high: 0.5}
problem:
  kind: navier_stokes
  viscosity: 0.001
  dirichlet: {left: [4*speed*y*(0.41 - y)/0.41^2, 0], bottom: 0, top: 0, holes: 0}
data: {samples: 40}
network: {kind: mlp, width: 32, output_rank: 8}
optimizer: {steps: 400, jacobian_weight: 1}
evaluation:
  norm: L2
  quantities:
    drag: {kind: force, boundary: holes, component: 0}
    lift: {kind: force, boundary: holes, component: 1}
    front: {kind: point, state: pressure, at: [0.15, 0.2]}
    back: {kind: point, state: pressure, at: [0.25, 0.2]}
