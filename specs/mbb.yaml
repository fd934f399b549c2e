# yaml-language-server: $schema=../docs/spec.schema.json
# Half of the MBB beam (Andreassen et al., SMO 43, 2011): the stiffest layout of half the material.
version: 1
geometry: {kind: grid, size: [60, 20], cells: [60, 20]}
inputs:
  rho: {kind: design, low: 0, high: 1, initial: 0.5, at: cells, filter: 2.4}
problem:
  kind: elasticity
  plane: stress
  young: 1e-9 + rho^3
  dirichlet: {left: [0, null], "[60, 0]": [null, 0]}
  traction: {"[0, 20]": [0, -1]}
network: {kind: none}
evaluation:
  quantities:
    work: {kind: compliance}
    volume: {integrand: rho}
design: {minimize: work, subject_to: [volume <= 600]}
