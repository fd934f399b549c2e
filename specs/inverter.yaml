# yaml-language-server: $schema=../docs/spec.schema.json
# Half of a force inverter (Bendsøe and Sigmund, 2004): a push to the right moves the far end left.
version: 1
geometry: {kind: grid, size: [40, 20], cells: [40, 20]}
inputs:
  rho: {kind: design, low: 0, high: 1, initial: 0.3, at: cells, filter: 1.5}
problem:
  kind: elasticity
  plane: stress
  young: 1e-9 + rho^3
  dirichlet: {top: [null, 0], "[0, 0]": 0, "[0, 1]": 0}
  traction: {"[0, 20]": [1, 0]}
  springs: {"[0, 20]": [0.1, 0], "[40, 20]": [0.1, 0]}
network: {kind: none}
evaluation:
  quantities:
    stroke: {kind: point, at: [40, 20], of: u_0}
    volume: {integrand: rho}
design: {minimize: stroke, subject_to: [volume <= 240]}
