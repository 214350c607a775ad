r"""
A large model in three dimensions
=================================

**How far does a gusty draught make the temperature inside a heated block scatter?**

A steel cube with sides of 10 cm is heated on a quarter of its bottom, and cooled by air on its top.
The heat transfer coefficient :math:`\alpha` there fluctuates, with a white noise :math:`\xi`:

.. math::

   c\,\partial_t\theta = \lambda\,\Delta\theta, \qquad
   -\lambda\,\partial_z\theta = \alpha\,(1 + 2\,\xi)\,\theta \quad\text{on the top}.

The other faces are insulated. A mesh of 32³ cells gives 32,768 states, so one dense Gramian would
take 8 GiB. The calls are the same as for a small model: sparse matrices select the low-rank solver.
"""

# %%
# The model
# ---------
# The heat capacity of a cell goes into the mass matrix E. The output is the whole temperature
# field. The script takes another number of cells on a side as its argument.
import sys
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import stochbilin as sb

k = int(sys.argv[1]) if sys.argv[1:] else 32
conductivity, capacity, transfer = 45.0, 3.7e6, 200.0  # in SI units
h = 0.1 / k
jump = sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k)
along = jump.T @ jump
z, y, x = np.indices((k, k, k)).reshape(3, -1)
cooling = transfer * h**2 * sp.diags_array(1.0 * (z == k - 1))
heater = (z == 0) & (x < k // 2) & (y < k // 2)

block = sb.StochasticLTI(
    -conductivity * h * sp.kronsum(sp.kronsum(along, along), along) - cooling,
    heater / heater.sum(),
    N=-2 * cooling,
    E=capacity * h**3 * sp.eye_array(k**3),
    name="block",
)

# %%
# Reduce for the whole field
# --------------------------
start = perf_counter()
rom = block.reduce_os(20)
reduction_time = perf_counter() - start
print(repr(block), repr(rom), sep="\n")

# %%
# Heat with 100 W for an hour
# ---------------------------
# The reduced model has the same 32,768 outputs, so it gives the whole field.
time = np.linspace(0, 3600, 25)
start = perf_counter()
field = rom.moments(time, 100)
reduced_time = perf_counter() - start

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
moments = {"Mean": field.mean, "Standard deviation": field.std}
for ax, (title, values) in zip(axes, moments.items(), strict=True):
    cut = values[:, -1].reshape(k, k, k)[:, k // 4]
    image = ax.imshow(cut, origin="lower", extent=(0, 10, 0, 10), cmap="inferno")
    ax.set(title=title, xlabel="x (cm)", ylabel="z (cm)")
    figure.colorbar(image, label="K above the air")

# %%
# The answer
# ----------
# The bound is on the norm of the field's error. Divided by √n, it bounds the root mean square over
# the cells. The full model's moments are computed only to check it.
bound = block.error_bound(rom, time, 100) / k**1.5
start = perf_counter()
full = block.moments(time, 100)
full_time = perf_counter() - start

error = np.hypot(full.mean - field.mean, full.std - field.std)
typical = np.sqrt(np.mean(error**2, axis=0)).max()
print(f"Answer: up to {field.mean.max():.1f} K above the air, ", end="")
print(f"with a standard deviation of up to {field.std.max():.2f} K.")
print(f"Error:  {typical:.1e} K in the moments, over all cells; the bound is {bound:.1e} K.")
print(f"Time:   {reduced_time:.1f} s in place of {full_time:.1f} s, ", end="")
print(f"after {reduction_time:.1f} s for the reduction.")
assert typical < bound < 0.02 * field.std.max()
plt.show()
