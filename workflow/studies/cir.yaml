# The Cox-Ingersoll-Ross process, with noise strong enough to reach 0. Its stationary law is a gamma
# law with mean m = 0.04 and second moment m^2 + m sigma^2 / (2 kappa) = 0.0101333.
model:
  state: [v]
  parameters: {kappa: 1.5, m: 0.04, sigma: 0.8}
  drift: ["kappa*(m - v)"]
  diffusion: ["sigma*sqrt(v)"]
  domain: {v: {within: [0, inf]}}
theta: 1
h: [2^-6, 2^-7, 2^-8]
x0: [0.5, 0]
horizon: 16
paths: 20000
seed: 1
save_at: [0.25, {every: 0.5}]
reference: none
observables: {mean: "v", second_moment: "v^2"}
