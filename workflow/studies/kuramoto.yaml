# Noisy Kuramoto oscillators of one frequency. The law is a Gibbs law in the order parameter r, and
# a quadrature of Bessel functions gives the mean of r^2: 0.707037.
model:
  state: phi[1..N]
  parameters: {N: 16, K: 2}
  let:
    C: "sum(cos(phi[j]), j=1..N)/N"
    S: "sum(sin(phi[j]), j=1..N)/N"
  drift: {"phi[i]": "K*(S*cos(phi[i]) - C*sin(phi[i]))"}
  diffusion: {"phi[i]": 1}
  domain: {"phi[i]": {periodic: [-pi, pi]}}
theta: 0.5
h: [2^-3, 2^-4]
x0: 0
horizon: 256  # the common phase diffuses N times as slowly as one oscillator
paths: 1000
seed: 1
save_at: [0.25, 0.5, 1, 2, 4, {every: 8}]
observables: {order: "C^2 + S^2"}
