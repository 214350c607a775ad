r"""
Steering particles over a barrier
=================================

**How hard must a field push for one second, to move a cloud of particles into the other well?**

The particles diffuse in a potential :math:`U` with two wells, and most of them lie in the left
one. A field :math:`u(t)` pushes them to the right. Their density :math:`\rho` follows the
Fokker–Planck equation

.. math::

   \partial_t\rho = \tfrac13\,\Delta\rho + \nabla\cdot(\rho\,\nabla U) - u(t)\,\partial_x\rho .

The input multiplies the state, so the system is bilinear. The search for the right push needs many
simulations, which is where a reduced model pays.
"""

# %%
# The model
# ---------
# The state is the change of the density in 40 × 40 cells, and the output is the share of the
# particles that has moved to the right half. No particle is lost, so A has an eigenvalue 0. No
# input reaches that mode, and the reduction deals with it by itself.
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import stochbilin as sb

k = 40
cloud = sb.models.fokker_planck(k)
start = perf_counter()
rom = cloud.reduce_bt(14, gamma="auto")
reduction_time = perf_counter() - start
print(repr(cloud), repr(rom), sep="\n")

# %%
# Search on the reduced model
# ---------------------------
# The field is on for one second, and then the particles have two more to settle. We ask that 30 %
# of them have moved by then.
time, goal, tried = np.linspace(0, 3, 61), 0.3, []


def push(strength):
    return strength * np.interp(time, [1, 1.05], [1, 0])


def shortfall(strength):
    tried.append(strength)
    return goal - rom.simulate(time, push(strength), rtol=1e-5).outputs[-1]


start = perf_counter()
strength = brentq(shortfall, 0, 3, xtol=1e-3)
reduced_time = (perf_counter() - start) / len(tried)

# %%
# Check on the full model
# -----------------------
start = perf_counter()
full = cloud.simulate(time, push(strength), rtol=1e-5)
full_time = perf_counter() - start
small = rom.simulate(time, push(strength), rtol=1e-5)
error = abs(full.outputs - small.outputs).max()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(time, full.outputs, label=f"{cloud.nstates} states")
left.plot(time, small.outputs, "--", label=f"{rom.nstates} states")
left.set(xlabel="Time (s)", ylabel="Share that has moved")
left.legend()
change = rom.projection.lift(small.states[:, -1]).reshape(k, k)
peak = abs(change).max()
image = right.imshow(change, extent=(-2, 2, -2, 2), cmap="RdBu_r", vmin=-peak, vmax=peak)
right.set(xlabel="x", ylabel="y", title="From the reduced state, at the end")
figure.colorbar(image, label="Change of the density")

# %%
# The answer
# ----------
# The envelope bounds the error at each time, with no simulation of the full model.
envelope = cloud.error_envelope(rom, time, push(strength))
print(f"Answer: a field of {strength:.3f} moves {full.outputs[-1]:.2%} of the particles.")
print(f"Error:  {error:.1e} of the particles; the envelope is at most {envelope.max():.1e}.")
print(f"Time:   {reduced_time:.3f} s a run in place of {full_time:.2f} s, ", end="")
print(f"after {reduction_time:.1f} s for the reduction.")
assert abs(full.outputs[-1] - goal) < 0.002
assert np.all(abs(full.outputs - small.outputs) <= envelope)
plt.show()
