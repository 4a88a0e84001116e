# The rate and the contraction that Li, Liu and Xiao prove, measured on their Example 2.
model:
  state: [x1, x2]
  drift: ["1 - 2*x1 + x2/2 - x1^3", "1 + x1/2 - 2*x2 - x2^3"]
  diffusion: ["0.3*x1^2", "0.3*x2^2"]
  constants: {q: 3, l1: 4, beta: 3, l2: 9, c1: 2, alpha: 2}  # as the paper claims
theta: [0.55, 0.75, 1]
h: [2^-3, 2^-4, 2^-5, 2^-6, 2^-7, 2^-8]
x0: [[5, 5], [-5, 0]]
horizon: 10
paths: 32768
seed: 1
save_at: [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 7.5, 9]
p: [0.25, 0.5, 0.75]
reference: {h: 2^-12, theta: 1}
observables: {mean: "x1", product: "x1*x2"}
