# yaml-language-server: $schema=../docs/spec.schema.json
# Statistics of four quantities of the paper's example 1, with their means' sampling error
# at 0.1%. The discretization error comes on top.
extends: square-informed.yaml
data: {test_samples: 64}
evaluation:
  out_of_distribution: null
  quantities:   # besides the compliance
    heat: {kind: integral, integrand: u}
    centre: {kind: point, at: [0.5, 0.5]}
    corner: {kind: point, at: [1, 1]}
propagation: {relative_error: 1e-3, quantiles: [0.05, 0.95], exceedance: {corner: 0.3}}
