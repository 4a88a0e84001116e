# An Allen-Cahn chain with its ends held at 0. The drift is minus the gradient of an energy E, so
# the mean of u · grad E, the virial below, is N sigma^2 / 2, here 1.
model:
  state: u[1..N]
  parameters: {N: 8, k: 16, sigma: 0.5}
  edges: {u: 0}
  drift: {"u[i]": "k*(u[i-1] - 2*u[i] + u[i+1]) + u[i] - u[i]^3"}
  diffusion: {"u[i]": sigma}
theta: 0.75
h: [2^-7, 2^-8, 2^-9]  # small against 1 / (4k), the time scale of the fastest mode
x0: [[3, 3, 3, 3, 3, 3, 3, 3], [-3, -3, -3, -3, -3, -3, -3, -3]]
horizon: 16
paths: 2000
seed: 1
save_at: [0.125, 0.25, {every: 0.5}]
reference: {h: 2^-12}
observables:
  middle: "u4^2"
  virial: "sum(k*(u[j+1] - u[j])^2 + u[j]^4 - u[j]^2, j=0..N)"
