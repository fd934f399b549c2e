# yaml-language-server: $schema=../docs/spec.schema.json
# Example 2 of Jha (CMAME 2024), section 4.3: m is the diffusivity, and is then optimized.
version: 1
geometry:
  kind: plate
  size: [1, 1]
  holes: [{center: [0.2, 0.8], radius: 0.1}, {center: [0.7, 0.3], radius: 0.2}]
  mesh_size: 0.01
problem:
  kind: reaction_diffusion
  diffusivity: m
  reaction: u**3
  source: 0
  dirichlet: {holes: 0}
  flux: {outer: 0.1}
prior: {gamma: 0.08, delta: 2, robin: 1/1.42, transform: 0.25*exp(w)}
data: {samples: 256, seed: 0}
network: {kind: pca_resnet, input_rank: 50, output_rank: 25, blocks: 5, block_rank: 20}
optimizer: {kind: lbfgs, steps: 500}
evaluation:  # ours, not the paper's
  quantities: {compliance: {kind: compliance}}
  out_of_distribution: {prior: {gamma: 0.03}, samples: 64}  # rougher, with over twice the variance
sweep:
  network.input_rank: [50, 100]
  network.output_rank: [25, 50]
  data.samples: [256, 512, 1024, 2048, 4096]
design:
  volume_fraction: 0.4
  bounds: [0.001, 1]
  initial: 0.1
  volume_tolerance: 0.005  # as the paper prints it; the iteration then ends in a two-cycle
