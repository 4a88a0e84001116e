# Example 2 of Li, Liu and Xiao, at the paper's settings.
model:
  state: [x1, x2]
  drift: ["1 - 2*x1 + x2/2 - x1^3", "1 + x1/2 - 2*x2 - x2^3"]
  diffusion: ["0.3*x1^2", "0.3*x2^2"]
  constants: {q: 3, l1: 4, beta: 3, l2: 9, c1: 2, alpha: 2}  # as the paper claims
theta: 0.75
h: 0.01       # our choice: the paper does not give it
x0: [[5, 5]]
horizon: 10
paths: 10000  # our choice too
seed: 1
save_at: [0.1, 0.3, {every: 0.25}]
figures: {times: [0.1, 0.3, 4, 10]}
