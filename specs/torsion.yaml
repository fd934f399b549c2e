# yaml-language-server: $schema=../docs/spec.schema.json
# Which cross-section of area pi is the stiffest in torsion? It is the disc, for which the integral
# of u is pi/8 = 0.392699. The search starts from an ellipse with the half-axes 1.25 and 0.8, which
# has 0.356575. The whole boundary is free: it moves by a smoothed field, with a value in each cell.
version: 1
geometry:
  kind: cad
  path: ellipse.brep
  mesh_size: 0.15
  morph: {everywhere: {normal: offset}}
inputs:
  offset: {kind: design, low: -0.6, high: 0.6, at: cells, filter: 0.4}
problem: {degree: 2, diffusivity: 1, source: 1, dirichlet: {everywhere: 0}}
network: {kind: none}
evaluation:
  quantities:
    rigidity: {integrand: u}
    area: {integrand: 1}
design: {minimize: -rigidity, subject_to: [area <= pi]}
