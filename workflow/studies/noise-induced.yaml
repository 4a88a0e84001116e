# A noise-induced transition, in the genetic model dX = (1/2 - X) dt + σ X(1 - X) ∘ dW. The density is
# proportional to exp(-1/(σ² x(1 - x))) / (x(1 - x)), whose one peak splits into two at σ = 2.
model:
  state: [x]
  parameters: {sigma: 2}
  drift: ["1/2 - x"]
  diffusion: ["sigma*x*(1 - x)"]
  calculus: stratonovich
  domain: {x: {within: [0, 1]}}
sweep: {sigma: [1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3]}
theta: 0.5
h: [2^-7, 2^-8, 2^-9]
x0: 0.5
horizon: 16
paths: 8192
seed: 1
save_at: {every: 0.5}
reference: none
observables: {variance: "(x - 1/2)^2"}
