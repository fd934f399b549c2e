# yaml-language-server: $schema=../docs/spec.schema.json
# Which hole has the least peak stress in a large plate under the stresses 2 and 1? A circle has 5.
# The classical answer is an ellipse with axes 2 : 1, which has 3 all round. The rim moves by three
# terms of a conformal map, and that ellipse has a = 1/3 and b = c = 0.
version: 1
geometry:
  kind: plate
  size: [40, 40]
  holes: [{center: [20, 20], radius: 1, mesh_size: 0.08}]
  mesh_size: 3
  morph:
    holes:
      - a*(x - 20) + b*cos(3*atan2(y - 20, x - 20)) + c*cos(5*atan2(y - 20, x - 20))
      - -a*(y - 20) - b*sin(3*atan2(y - 20, x - 20)) - c*sin(5*atan2(y - 20, x - 20))
inputs:
  a: {kind: design, low: -0.6, high: 0.6}
  b: {kind: design, low: -0.1, high: 0.1}
  c: {kind: design, low: -0.05, high: 0.05}
problem:
  kind: elasticity
  plane: stress
  degree: 2
  young: 1000
  dirichlet: {left: [0, null], bottom: [null, 0]}
  traction: {right: [2, 0], top: [0, 1]}
network: {kind: none}
evaluation:
  quantities:
    peak: {kind: max, of: von_mises, boundary: holes}
design: {minimize: peak}
