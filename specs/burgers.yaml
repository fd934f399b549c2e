# yaml-language-server: $schema=../docs/spec.schema.json
# Burgers' equation as in the FNO paper (Li et al., ICLR 2021): from u at t = 0 to u at t = 1.
# The paper says length 1, but its published pairs fit 2 pi. On the unit interval its initial
# states have the covariance 625 (-Laplacian + 25)^-2, less their mean; this is that, stretched.
version: 1
geometry: {kind: grid, size: [2*pi], cells: [256], periodic: [x]}
prior: {gamma: 0.04*(2*pi)^1.5, delta: (2*pi)^-0.5, zero_mean: true}
problem: {kind: reaction_diffusion, velocity: [u], diffusivity: 0.1}
time: {end: 1, steps: 200, initial: m}
data: {samples: 1000, test_samples: 200}
network: {kind: fno, modes: 32, width: 24}
optimizer: {kind: adamw, steps: 5000, batch_size: 16, learning_rate: 6e-3, weight_decay: 1e-4}
evaluation:
  quantities:
    energy: {integrand: u^2/2}
    dissipated: {integrand: 0.1*u_x^2, time: integral}
