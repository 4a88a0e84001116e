# The classic experiments on geometric Brownian motion, as in Higham (2001): against the exact
# solution, Euler's strong order is 1/2, Milstein's is 1, and both have weak order 1.
model:
  state: [x]
  parameters: {a: 2, s: 1}
  drift: ["a*x"]
  diffusion: ["s*x"]
stationary: false
scheme: [euler, milstein]
theta: 0
h: [2^-7, 2^-8, 2^-9, 2^-10, 2^-11]
x0: 1
horizon: 1
paths: 65536
reference: {exact: {x: "x0*exp((a - s^2/2)*t + s*W)"}}
observables: {mean: "x"}
