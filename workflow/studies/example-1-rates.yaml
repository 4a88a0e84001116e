# The rate and the contraction that Li, Liu and Xiao prove, measured on their Example 1.
model:
  state: [x]
  drift: ["1 - 2*x - 5*x^3"]
  diffusion: ["x^2"]
  constants: {L: 8, q: 3, l1: 4, beta: 4, l2: 9, c1: 1, alpha: 3}  # as the paper claims
theta: [0.55, 0.75, 1]
h: [2^-3, 2^-4, 2^-5, 2^-6, 2^-7, 2^-8]
x0: [-5, 5, 15]
horizon: 10  # from 15, theta = 0.55 with h = 2^-3 oscillates until about t = 5
paths: 32768
seed: 1
save_at: [0.125, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7.5, 9]
p: [0.25, 0.5, 0.75]
reference: {h: 2^-12, theta: 1}
observables: {mean: "x", second_moment: "x^2"}
