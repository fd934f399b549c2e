# yaml-language-server: $schema=../docs/spec.schema.json
# Example 1 of Jha (CMAME 2024), section 4.2: m is the log-diffusivity.
version: 1
geometry: {kind: grid, size: [1, 1], cells: [64, 64]}
problem:
  kind: reaction_diffusion
  diffusivity: exp(m)
  reaction: u**3
  source: exp(-4*(1 - x)**2) * sin(4*pi*y)**2
  dirichlet: {bottom: 0}
prior: {gamma: 0.08, delta: 2, robin: 1/1.42}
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
