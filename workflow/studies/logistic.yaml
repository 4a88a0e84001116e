# Stochastic logistic growth. On x > 0 the stationary law is a gamma law with mean
# K (1 - sigma^2 / (2r)), here 0.955. It lies outside the theory, as x < 0 runs away.
model:
  state: [x]
  parameters: {r: 1, K: 1, sigma: 0.3}
  drift: ["r*x*(1 - x/K)"]
  diffusion: ["sigma*x"]
theta: [0.75, 1]
h: [2^-4, 2^-5, 2^-6]
x0: [3, 0.1]
horizon: 32
paths: 10000
seed: 1
save_at: [0.25, 0.5, {every: 1}]
observables: {mean: "x"}
