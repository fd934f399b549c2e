# yaml-language-server: $schema=../docs/spec.schema.json
# The model of section 2.3 of Jha (CMAME 2024), in 3D: -div(kappa0 m grad u) + alpha u^3 = f.
# The paper gives it no numbers. Ours are kappa0 = 0.05, alpha = 2 and the source below.
version: 1
geometry: {kind: grid, size: [1, 1, 1], cells: [16, 16, 16]}
problem:
  kind: reaction_diffusion
  diffusivity: 0.05 * m
  reaction: 2 * u**3
  source: 4 * exp(-8*((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2))
  dirichlet: {everywhere: 0}
prior: {gamma: 0.1, delta: 3, transform: 0.1 + exp(w)}
data: {samples: 256}
network: {kind: pca_resnet, input_rank: 100, output_rank: 50}
optimizer: {kind: lbfgs, steps: 500}
evaluation:
  bound: true
  quantities:
    heat: {kind: integral, integrand: u}
    centre: {kind: point, at: [0.5, 0.5, 0.5]}
