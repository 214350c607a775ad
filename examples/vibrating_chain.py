r"""
Damping a vibrating structure
=============================

**Can one actuator calm a swaying mast, if its regulator is designed on a model of 16 states?**

The mast is a chain of 100 masses and springs, fixed at its foot. Gusts push its top, and a
fluctuating load makes the stiffness of all springs vary at random. The actuator is noisy too: its
force is off by a random part of what it is asked for. With three independent white noises,

.. math::

   M\ddot q + D\dot q + (1 + 0.01\,\xi_1)\,Kq = b\,(1 + 0.1\,\xi_2)\,u + g\,\xi_3 .
"""

# %%
# From M, D and K to a system
# ---------------------------
# ``NK``, ``Nu`` and ``G`` each have one entry for every noise, and here each noise acts through
# only one of them. The output is the displacement of the top.
from time import perf_counter

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import stochbilin as sb

k = 100
stretch = sp.eye_array(k) - sp.eye_array(k, k=-1)  # of each spring, from the displacements
M = sp.diags_array(np.linspace(300, 100, k))  # kg
K = 2e7 * stretch.T @ stretch  # N/m
D = 0.05 * M + 0.002 * K  # 1 % of critical damping in the first mode
top, actuator = np.eye(k)[-1], np.eye(k)[79]

mast = sb.StochasticLTI.from_second_order(
    M,
    D,
    K,
    actuator,
    1000 * top,
    NK=[0.01 * K, None, None],
    Nu=[None, 0.1 * actuator, None],
    G=np.c_[0 * top, 0 * top, 300 * top],
    name="mast",
    inputs="force (N)",
    outputs="sway (mm)",
)
print(repr(mast))

# %%
# Reduce
# ------
# The reduced model keeps all three noises. Times zero, a system has no input left, so its H2 norm
# is the root mean square of the output that the gusts cause in the long run. Likewise the error
# bound for the input 0 is that of the reduced model's error.
rom = mast.reduce_bt(16)
sway, error = (mast * 0).h2_norm(), mast.error_bound(rom, [0, 1], 0)
print(f"The top sways by {sway:.2f} mm, and the reduced model is off by {error:.2f} mm.")
assert error < 0.02 * sway

omega = np.geomspace(1, 300, 600)
plot = mast.bode_plot(omega, label="200 states")
rom.bode_plot(omega, "--", label="16 states", ax=plot.axes)

# %%
# Design on the reduced model, check on the full one
# --------------------------------------------------
# The gain acts on the reduced state, which ``rom.projection.W.T`` takes from the full one.
effort = 1e-9  # a force of 1 kN costs as much as a sway of 0.03 mm
start = perf_counter()
gain, _, _ = sb.lqr(rom, rom.C.T @ rom.C, effort)
reduced_time = perf_counter() - start

loop = mast.state_feedback(gain @ rom.projection.W.T)
print("The full loop is mean-square stable:", loop.is_mean_square_stable())
assert loop.is_mean_square_stable()

# %%
# python-control's regulator sees only the mean. Its loop has stable poles, but the actuator's noise
# feeds more energy in than the regulator takes out.
blind, _, _ = ct.lqr(rom.to_statespace(), rom.C.T @ rom.C, effort)
blind_loop = mast.state_feedback(blind @ rom.projection.W.T)
print("With control.lqr:", blind_loop.is_mean_square_stable())
assert not blind_loop.is_mean_square_stable()

# %%
# Release the top from 10 mm, in the wind. The bands show ± one standard deviation.
time, bent = np.linspace(0, 10, 501), np.r_[np.linspace(0.01, 1, k) / 100, np.zeros(k)]
figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for ax, system, title in zip(axes, (mast, loop), ("Open loop", "Closed loop"), strict=True):
    system.simulate(time, initial_state=bent, samples=200, seed=1).plot(ax=ax, paths=1)
    ax.set(title=title, xlabel="Time (s)", ylabel="Sway (mm)")

# %%
# The answer
# ----------
# Yes. For comparison, we design the regulator on all 200 states too.
start = perf_counter()
best, _, _ = sb.lqr(mast, mast.C.T @ mast.C, effort)
full_time = perf_counter() - start

calmed, optimum = (loop * 0).h2_norm(), (mast.state_feedback(best) * 0).h2_norm()
print(f"Answer: the sway falls from {sway:.2f} mm to {calmed:.3f} mm.")
print(f"Error:  a regulator designed on the full mast gives {optimum:.3f} mm.")
print(f"Time:   the design takes {reduced_time:.2f} s in place of {full_time:.1f} s.")
assert calmed < sway / 5 and abs(calmed - optimum) < 0.01 * optimum
plt.show()
