# yaml-language-server: $schema=../docs/spec.schema.json
# A steel angle bracket from a STEP file is fixed to a wall, and carries 600 N at the end of its arm.
# How do the tolerances of the arm's thickness and of its bore change the stress and the sag? The
# part has a thickness of 8 and a bore of radius 7. Lengths are in mm, and stresses in MPa.
version: 1
geometry:
  kind: cad
  path: angle-bracket.step
  mesh_size: 6
  refine: {error: 0.02, quantity: peak, samples: 1}
  boundaries:
    wall: x < 0.01
    end: x > 69.99
    top: z > 39.99
    bore: (x - 40)^2 + (y - 15)^2 < 7.01^2
  morph:
    top: {normal: thickness - 8}
    bore: {normal: 7 - radius}    # the body's outward normal points into the bore
inputs:
  thickness: {kind: uniform, low: 7.5, high: 8.5}
  radius: {kind: uniform, low: 6.5, high: 7.5}
problem:
  kind: elasticity
  degree: 2
  young: 210e3
  poisson: 0.3
  dirichlet: {wall: 0}
  traction: {end: [0, 0, -600/(30*thickness)]}
network: {kind: none}
evaluation:
  quantities:
    peak: {kind: max, of: von_mises, boundary: bore}
    sag: {kind: max, of: -u_2}
    mass: {integrand: 7.85e-3}    # in grams
propagation: {relative_error: 0.01, quantiles: [0.95]}
