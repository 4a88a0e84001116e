# A study of the equation dX = drift dt + diffusion dW.
# Formulas take + - * / ^, pi, and functions such as exp, log, sqrt, abs, sin and tanh.
model:
  state: [x]                     # for a system: [x, y]
  parameters: {kappa: 2, sigma: 0.5}
  drift: ["1 - kappa*x - x^3"]   # one formula for each state
  diffusion: ["sigma*(1 + x^2)"] # one for each state; or rows, for a full noise matrix
  calculus: ito                  # or stratonovich

theta: [0.75, 1]                 # 0 is explicit and 1 fully implicit; the theory needs theta > 1/2
h: [2^-4, 2^-5, 2^-6]            # three steps or more give a rate, and means for h = 0
x0: [3, -2]                      # two starts or more give contraction; for a system: [[3, 3], [-2, 0]]
horizon: 12                      # long enough to forget x0; the run says if it is not
paths: 10000
seed: 1
save_at: [0.125, 0.25, {every: 0.5}]  # like the horizon, whole multiples of every h
p: 0.5                           # W_p is min E|X - Y|^p, for p in (0, 1]

observables:                     # stationary means, with 95% confidence intervals
  mean: "x"
  second_moment: "x^2"
