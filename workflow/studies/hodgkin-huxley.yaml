# The Hodgkin-Huxley neuron below its threshold, where noise in the voltage makes it fire. Times are
# in ms. The explicit and the implicit method must agree as h goes to 0.
model:
  state: [V, m, h, n]
  parameters: {I: 5, sigma: 3}
  let:
    current: "120*m^3*h*(V - 50) + 36*n^4*(V + 77) + 0.3*(V + 54.4)"
    a_m: "0.1*(V + 40)/(1 - exp(-(V + 40)/10))"
    a_n: "0.01*(V + 55)/(1 - exp(-(V + 55)/10))"
  drift:
    V: "I - current"
    m: "a_m*(1 - m) - 4*exp(-(V + 65)/18)*m"
    h: "0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))"
    n: "a_n*(1 - n) - 0.125*exp(-(V + 65)/80)*n"
  diffusion: [[sigma], [0], [0], [0]]
theta: [0, 1]
h: [0.02, 0.01]
x0: [-65, 0.05, 0.6, 0.32]
horizon: 300
paths: 1000
seed: 1
save_at: {every: 2}
observables: {voltage: "V", spiking: "V > 0"}
