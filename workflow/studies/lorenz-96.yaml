# Lorenz-96 with noise. Advection conserves energy, so at stationarity the forcing and the noise
# balance the damping: the mean of `balance` below is sigma^2 / 2, here 0.5.
model:
  state: x[1..N]
  parameters: {N: 40, F: 8, sigma: 1}
  edges: {x: periodic}
  drift: {"x[i]": "(x[i+1] - x[i-2])*x[i-1] - x[i] + F"}
  diffusion: {"x[i]": sigma}
theta: 0.5
h: [2^-6, 2^-7]
x0: 0
horizon: 24
paths: 1000
seed: 1
observables:
  mean: "sum(x[j], j=1..N)/N"
  balance: "sum(x[j]^2 - F*x[j], j=1..N)/N"
