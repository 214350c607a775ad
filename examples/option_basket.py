r"""
Pricing an option on a basket
=============================

**What is a call on the mean of 200 assets worth, if only 4 states are simulated?**

Under the pricing measure each asset follows the Black–Scholes equation with the interest rate
:math:`r`. Three common factors move them all, each asset with its own loadings :math:`\sigma_{ij}`:

.. math::

   dx_i = r\,x_i\,dt + \sum_{j=1}^3 \sigma_{ij}\,x_i\,dW_j, \qquad y = \frac1{200}\sum_i x_i .

The call pays :math:`\max(y(T) - 1, 0)` after :math:`T = 1` year. This system has no input, starts
away from zero and is not stable, so it is reduced for its initial state on a finite horizon.
"""

# %%
# The model
# ---------
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import stochbilin as sb

n, rate = 200, 0.02
position, today = np.linspace(0, 1, n), np.ones(n)
loadings = [0.1 + 0.2 * position, 0.15 * np.cos(3 * position), 0.1 * np.sin(9 * position)]
N = [sp.diags_array(factor) for factor in loadings]
basket = sb.StochasticLTI(rate * sp.eye_array(n), np.zeros(n), today / n, N=N, name="basket")

start = perf_counter()
rom = basket.reduce_bt(4, horizon=1, initial_states=today)
reduction_time = perf_counter() - start
print(repr(basket), repr(rom), sep="\n")

# %%
# Price by Monte Carlo
# --------------------
# With the same seed and the same steps, both models see the same noise.
samples = 50_000


def final_values(system, state):
    start = perf_counter()
    run = system.simulate([0, 1], 0, state, samples=samples, keep=samples, max_step=0.02, seed=1)
    return run.paths[0, :, -1], perf_counter() - start


def price(values):
    return np.exp(-rate) * np.maximum(values - 1, 0)


full, full_time = final_values(basket, today)
small, reduced_time = final_values(rom, rom.projection.restrict(today))

# %%
# Bound the error of the price
# ----------------------------
# The payoff changes by no more than the basket does. So the price is off by at most the mean error
# of the basket at expiry, which the envelope bounds.
time = np.linspace(0, 1, 21)
error = basket.simulate_error(rom, time, 0, today, envelope=True, samples=500, seed=1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
bins = np.linspace(0.5, 1.8, 53)
left.hist(full, bins, density=True, alpha=0.4, label="200 states")
left.hist(small, bins, density=True, histtype="step", label="4 states")
left.set(xlabel="Basket at expiry", ylabel="Density")
left.legend()
error.plot(ax=right)
right.set(xlabel="Time (years)", ylim=(1e-7, 1e-2))

# %%
# The answer
# ----------
# Four states price the option well within the error of sampling.
gap, sampling = abs(price(full).mean() - price(small).mean()), price(small).std() / samples**0.5
print(f"Answer: {price(small).mean():.4f}, with a standard error of {sampling:.4f}.")
print(f"Error:  {gap:.1e} from the full model's price, and at most {error.envelope[-1]:.1e}.")
print(f"Time:   {reduced_time:.2f} s in place of {full_time:.2f} s, ", end="")
print(f"after {reduction_time:.1f} s for the reduction.")
assert gap < sampling / 10 and gap < error.envelope[-1]
assert np.all(error.mean <= error.envelope)
plt.show()
