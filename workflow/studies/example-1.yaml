# Example 1 of Li, Liu and Xiao, at the paper's settings.
model:
  state: [x]
  drift: ["1 - 2*x - 5*x^3"]
  diffusion: ["x^2"]
  constants: {L: 8, q: 3, l1: 4, beta: 4, l2: 9, c1: 1, alpha: 3}  # as the paper claims
theta: 0.75  # our choice: the paper does not give it
h: 0.01
x0: [5, -5, 15]
horizon: 100
paths: 1000
seed: 1
save_at: [0.1, 0.2, 0.3, 0.4, {every: 0.5}]
figures: {times: [0.1, 0.3, 0.5, 4, 10], compare_at: 50}
