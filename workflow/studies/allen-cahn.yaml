# An Allen-Cahn chain of 8 sites with its ends held at 0. The drift is minus the gradient of an
# energy E, so the mean of u · grad E, the virial below, is 8 sigma^2 / 2, here 1.
model:
  state: [u1, u2, u3, u4, u5, u6, u7, u8]
  parameters: {k: 16, sigma: 0.5}
  drift:
    - "k*(-2*u1 + u2) + u1 - u1^3"
    - "k*(u1 - 2*u2 + u3) + u2 - u2^3"
    - "k*(u2 - 2*u3 + u4) + u3 - u3^3"
    - "k*(u3 - 2*u4 + u5) + u4 - u4^3"
    - "k*(u4 - 2*u5 + u6) + u5 - u5^3"
    - "k*(u5 - 2*u6 + u7) + u6 - u6^3"
    - "k*(u6 - 2*u7 + u8) + u7 - u7^3"
    - "k*(u7 - 2*u8) + u8 - u8^3"
  diffusion: [sigma, sigma, sigma, sigma, sigma, sigma, sigma, sigma]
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
  virial: >-
    k*(u1^2 + (u2-u1)^2 + (u3-u2)^2 + (u4-u3)^2 + (u5-u4)^2 + (u6-u5)^2 + (u7-u6)^2 + (u8-u7)^2 + u8^2)
    + u1^4 + u2^4 + u3^4 + u4^4 + u5^4 + u6^4 + u7^4 + u8^4
    - u1^2 - u2^2 - u3^2 - u4^2 - u5^2 - u6^2 - u7^2 - u8^2
