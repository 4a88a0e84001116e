# An Ornstein-Uhlenbeck process that is pulled against a wall at 0. Its stationary law is a
# truncated Gaussian, with mean 0.416353.
model:
  state: [x]
  drift: ["-(x + 1/2)"]
  diffusion: ["1"]
  domain: {x: {reflect: [0, inf]}}
theta: 1
h: [2^-4, 2^-5, 2^-6]
x0: [3, 0]
horizon: 12
paths: 10000
seed: 1
save_at: [0.125, 0.25, {every: 0.5}]
observables: {mean: "x", near_wall: "x < 0.1"}
