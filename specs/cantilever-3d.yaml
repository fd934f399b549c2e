# yaml-language-server: $schema=../docs/spec.schema.json
# A steel cantilever of 107,163 unknowns, with a load along the lower part of its tip. SI units.
version: 1
geometry: {kind: grid, size: [0.8, 0.2, 0.2], cells: [80, 20, 20]}
inputs:
  rho: {kind: design, low: 0, high: 1, initial: 0.3, at: cells, filter: 0.018}
problem:
  kind: elasticity
  young: 210e9*(1e-9 + rho^3)
  dirichlet: {left: 0}
  traction: {right: [0, "where(y < 0.02, -2.5e6, 0)", 0]}
network: {kind: none}
evaluation:
  quantities:
    work: {kind: compliance}
    mass: {integrand: 7850*rho}
design: {minimize: work, subject_to: [mass <= 75], tolerance: 1e-3}
