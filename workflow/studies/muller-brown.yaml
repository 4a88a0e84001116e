# Overdamped Langevin dynamics on the Müller-Brown potential U. The stationary density is
# proportional to exp(-U/kT), and its means are -0.3896 and 0.9923.
model:
  state: [x, y]
  parameters:
    kT: 30
    A: [-200, -100, -170, 15]
    a: [-1, -1, -6.5, 0.7]
    b: [0, 0, 11, 0.6]
    c: [-10, -10, -6.5, 0.7]
    X: [1, 0, -0.5, -1]
    Y: [0, 0.5, 1.5, 1]
  let:
    U: "sum(A[k]*exp(a[k]*(x - X[k])^2 + b[k]*(x - X[k])*(y - Y[k]) + c[k]*(y - Y[k])^2), k=1..4)"
  drift: {x: "-diff(U, x)", y: "-diff(U, y)"}
  diffusion: {x: "sqrt(2*kT)", y: "sqrt(2*kT)"}
theta: 0.5
h: [1e-4, 5e-5]
x0: [[-0.55, 1.45], [0.6, 0]]
horizon: 2
paths: 2000
seed: 1
save_at: [0.01, 0.02, {every: 0.05}]
observables: {x: "x", y: "y"}
