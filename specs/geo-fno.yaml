# yaml-language-server: $schema=../docs/spec.schema.json
# The elasticity set of Geo-FNO (Li, Huang, Liu and Anandkumar, 2023): a sheet with a void of random
# shape is pulled at the top. The score is the first row of tables/stress_errors.csv.
version: 1
geometry:
  kind: plate
  holes: [{center: [0.5, 0.5], radius: 0.3, mesh_size: 0.03}]
  mesh_size: 0.05
  morph:
    holes:   # The void's radius is 0.2 + 0.2/(1 + exp(g)), for a Fourier series g in the angle.
      normal: >-
        0.1 - 0.2/(1 + exp((
        (a1*cos(atan2(y - 0.5, x - 0.5)) + b1*sin(atan2(y - 0.5, x - 0.5)))/10
        + (a2*cos(2*atan2(y - 0.5, x - 0.5)) + b2*sin(2*atan2(y - 0.5, x - 0.5)))/13
        + (a3*cos(3*atan2(y - 0.5, x - 0.5)) + b3*sin(3*atan2(y - 0.5, x - 0.5)))/18
        + (a4*cos(4*atan2(y - 0.5, x - 0.5)) + b4*sin(4*atan2(y - 0.5, x - 0.5)))/25
        + (a5*cos(5*atan2(y - 0.5, x - 0.5)) + b5*sin(5*atan2(y - 0.5, x - 0.5)))/34
        )/sqrt(pi)))
inputs:
  a1: {kind: normal, mean: 0, std: 16}
  b1: {kind: normal, mean: 0, std: 16}
  a2: {kind: normal, mean: 0, std: 16}
  b2: {kind: normal, mean: 0, std: 16}
  a3: {kind: normal, mean: 0, std: 16}
  b3: {kind: normal, mean: 0, std: 16}
  a4: {kind: normal, mean: 0, std: 16}
  b4: {kind: normal, mean: 0, std: 16}
  a5: {kind: normal, mean: 0, std: 16}
  b5: {kind: normal, mean: 0, std: 16}
problem:
  kind: elasticity
  plane: stress
  degree: 2
  young: 1e6
  poisson: 0.4999
  dirichlet: {bottom: 0}
  traction: {top: [0, 100]}
data: {samples: 1000, test_samples: 200}
network:
  kind: mlp
  input: w
  basis: derivative
  basis_samples: 16
  input_rank: 10
  output_rank: 256
  output_norm: H1
  layers: 4
optimizer:
  kind: adamw
  steps: 160000
  batch_size: 16
  learning_rate: 1.5e-3
  weight_decay: 0.05
  jacobian_weight: 3
  directions: 2
evaluation: {stress_errors: true, mesh_error_samples: 8}
