# yaml-language-server: $schema=../docs/spec.schema.json
# The whole idea in about a minute: example 2 on a coarse mesh, with two small networks.
version: 1
geometry:
  kind: plate
  holes: [{center: [0.2, 0.8], radius: 0.1}, {center: [0.7, 0.3], radius: 0.2}]
  mesh_size: 0.025
problem:
  kind: reaction_diffusion
  diffusivity: m
  reaction: u**3
  dirichlet: {holes: 0}
  flux: {outer: 0.1}
prior: {gamma: 0.08, delta: 2, robin: 1/1.42, transform: 0.25*exp(w)}
network: {kind: pca_resnet, input_rank: 40, output_rank: 20}
optimizer: {kind: lbfgs, steps: 400}
sweep:
  data.samples: [128, 512]
design: {volume_fraction: 0.4, bounds: [0.001, 1], initial: 0.1, max_iterations: 300}
