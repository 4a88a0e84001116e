# A double well, V = x^4/4 - x^2/2. It is dissipative but not monotone, so it lies outside the
# theory. The stationary density is proportional to exp(-2V), and the mean of x^2 is 0.893465.
model:
  state: [x]
  drift: ["x - x^3"]
  diffusion: ["1"]
theta: [0.75, 1]
h: [2^-4, 2^-5, 2^-6]
x0: [3, -3]
horizon: 40  # crossing the barrier is slow
paths: 10000
seed: 1
save_at: [0.25, 0.5, {every: 1}]
observables: {mean: "x", second_moment: "x^2"}
