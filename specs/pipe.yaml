# yaml-language-server: $schema=../docs/spec.schema.json
# A quarter of a pipe under pressure, whose bore has the radius a. The hoop stress at the bore is
# (4 + a^2)/(4 - a^2), with the mean 1.673621 and the standard deviation 0.103518.
version: 1
geometry:
  kind: cad
  path: pipe.step
  mesh_size: 0.15
  boundaries: {bore: x^2 + y^2 < 1.001, left: x < 1e-6, bottom: y < 1e-6}
  morph: {bore: {normal: 1 - a}}
inputs:
  a: {kind: uniform, low: 0.9, high: 1.1}
problem:
  kind: elasticity
  degree: 2
  young: 1000
  dirichlet: {left: [0, null], bottom: [null, 0]}
  pressure: {bore: 1}
network: {kind: none}
evaluation:
  quantities:
    hoop: {kind: point, at: [1, 0], of: stress_yy}
propagation: {relative_error: 2e-4}
