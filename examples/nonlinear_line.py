r"""
A nonlinear model through its Carleman form
===========================================

**How much does a line of diodes distort a sine, and can a model of 16 states tell?**

Each of 40 nodes has a capacitor to ground, and is joined to the next by a resistor and a diode in
parallel. A current :math:`u` feeds the first node, which also has such a branch to ground. A branch
with the voltage :math:`w` carries the current

.. math::

   g(w) = w + e^{40w} - 1 .

The linearized circuit has no distortion at all. The Carleman form keeps the quadratic terms: it
adds all products of two states as new states, and is then bilinear.
"""

# %%
# From python-control's nonlinear system to a bilinear one
# --------------------------------------------------------
from time import perf_counter

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import stochbilin as sb

k = 40


def slopes(t, v, u, params):
    w = np.r_[v[0], -np.diff(v)]  # to ground, and then from each node to the next
    g = w + np.expm1(40 * w)
    return np.r_[u[0] - g[0], g[1:]] - np.r_[g[1:], 0]


line = ct.nlsys(slopes, lambda t, v, u, params: v[:1], inputs=1, outputs=1, states=k, name="line")
carleman = sb.BilinearSystem.from_nonlinear(line)
start = perf_counter()
rom = carleman.reduce_bt(16, gamma="auto")
reduction_time = perf_counter() - start
print(repr(carleman), repr(rom), sep="\n")

# %%
# Drive them all with a sine
# --------------------------
time = np.linspace(0, 4, 201)


def current(t):
    return 0.5 * np.sin(2 * np.pi * t)


def timed(system):
    start = perf_counter()
    return system.simulate(time, current, rtol=1e-6).outputs, perf_counter() - start


(lifted, full_time), (reduced, reduced_time) = timed(carleman), timed(rom)
accurate = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-12}
start = perf_counter()
exact = ct.input_output_response(line, time, current(time), solve_ivp_kwargs=accurate).outputs
circuit_time = perf_counter() - start
linear = ct.forced_response(line.linearize(np.zeros(k), 0), time, current(time)).outputs

# %%
# There are two errors. The reduction has one, which the envelope bounds. The Carleman form has
# another, since it drops the terms of third order. **No bound covers that one**, and here it is the
# larger. It falls with the cube of the input's size, so check it by simulation at your amplitude.
envelope = carleman.error_envelope(rom, time, current)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(time, 1000 * exact, label="circuit")
top.plot(time, 1000 * reduced, "--", label="reduced Carleman form")
top.plot(time, 1000 * linear, ":", label="linearized")
top.set(ylabel="First node (mV)")
top.legend(loc="upper center", bbox_to_anchor=(0.5, 1.17), ncols=3)
errors = {
    "linearized against circuit": abs(linear - exact),
    "Carleman form against circuit": abs(lifted - exact),
    "envelope of the reduction": envelope,
    "reduced against Carleman form": abs(reduced - lifted),
}
for label, error in errors.items():
    bottom.semilogy(time[1:], 1000 * error[1:], label=label)
bottom.set(xlabel="Time (s)", ylabel="Error (mV)", ylim=(1e-7, 5))
bottom.legend(ncols=2, loc="lower center")


# %%
# The answer
# ----------
# The distortion is the second harmonic over the first, in the last period.
def distortion(voltage):
    spectrum = abs(np.fft.rfft(voltage[-50:]))
    return spectrum[2] / spectrum[1]


off = abs(reduced - exact).max() / abs(exact).max()
print(f"Answer: {distortion(reduced):.2%} of distortion; the circuit has {distortion(exact):.2%}.")
print(f"Error:  {off:.2%} of the peak, nearly all of it from the Carleman form.")
print(f"Time:   {reduced_time:.2f} s a run, after {reduction_time:.1f} s for the reduction.")
print(f"        The Carleman form takes {full_time:.2f} s, and the circuit {circuit_time:.2f} s.")
assert abs(reduced - lifted).max() < abs(lifted - exact).max() / 5
assert abs(distortion(reduced) / distortion(exact) - 1) < 0.05
assert np.all(abs(reduced - lifted) <= envelope)
assert abs(reduced - exact).max() < abs(linear - exact).max() / 5
plt.show()
