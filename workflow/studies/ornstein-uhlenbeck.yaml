# The Ornstein-Uhlenbeck process. Its stationary law is Gaussian with variance sigma^2 / (2a), here
# 0.5; the method's has variance sigma^2 / (2a + (2 theta - 1) a^2 h).
model:
  state: [x]
  parameters: {a: 1, sigma: 1}
  drift: ["-a*x"]
  diffusion: ["sigma"]
theta: [0.75, 1]
h: [2^-3, 2^-4, 2^-5]
x0: [10, -10]
horizon: 32
paths: 10000
seed: 1
save_at: [0.5, 1.5, {every: 1}]
observables: {second_moment: "x^2"}
