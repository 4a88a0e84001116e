# Overdamped Langevin dynamics in the quartic potential V = x^2/2 + x^4/4. The stationary density
# is proportional to exp(-V/T), so the mean of x V'(x) is T, here 1, and that of x^2 is 0.467920.
model:
  state: [x]
  parameters: {T: 1}
  drift: ["-x - x^3"]
  diffusion: ["sqrt(2*T)"]
theta: [0.75, 1]
h: [2^-4, 2^-5, 2^-6]
x0: [5, -5]
horizon: 16
paths: 10000
seed: 1
save_at: [0.125, 0.25, {every: 0.5}]
observables: {second_moment: "x^2", virial: "x^2 + x^4"}
