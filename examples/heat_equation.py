r"""
The paper's two experiments
===========================

**Can 25 states stand in for the whole temperature field of a plate with 400?**

Redmann and Pontes Duff heat a square plate along one edge. Along another, it exchanges heat with
its surroundings at a rate that varies. In their first experiment that rate is a white noise, and in
the second it is the input:

.. math::

   dx = (Ax + Bu)\,dt + Nx\,dW, \qquad\qquad \dot x = Ax + Bu + Nx\,u .

They compare their one-sided method (OS) with balanced truncation (BT). This script repeats both
experiments, and draws the published values as crosses on its own curves. ``make demo`` runs it.
"""

# %%
# The model and the input
# -----------------------
import argparse
import warnings
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np

import stochbilin as sb

parser = argparse.ArgumentParser(description="Repeat the heat experiments of the paper.")
parser.add_argument("--samples", type=int, default=100_000, help="paths, as in the paper")
parser.add_argument("--output", type=Path, help="save the figures in this folder")
options = parser.parse_args()
if options.samples < 1:
    parser.error("--samples must be at least 1")

plant, methods, figures = sb.models.stochastic_heat(20), ("OS", "BT"), {}


def heating(t):
    return np.exp(-t / 2) * np.sin(10 * t)


def published(name):
    """Return the columns of one of the paper's curves, from the folder beside this script."""
    folder = Path(globals().get("__file__", "")).parent / "paper"
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1).T


def with_crosses(plot, x, curves, labels=methods):
    ax = plot.axes[0, 0]
    for y, label, marker in zip(curves, labels, "x+", strict=True):
        ax.plot(x, np.where(y > 0, y, np.nan), f"k{marker}", mew=0.7, label=f"paper: {label}")
    ax.legend()
    return plot.figure


# %%
# How many states are needed?
# ---------------------------
# The one-sided method discards the small eigenvalues of the Gramian P, and balanced truncation the
# small Hankel singular values √eig(PQ). The paper plots √svd(PQ) under that name, so its second
# curve lies a little above ours.
index, *spectra = published("spectra")[:, :100:3]
labels = "eigenvalues of P", "√svd(PQ)"
figures["spectra"] = with_crosses(sb.singular_value_plot(plant), index, spectra, labels)

# %%
# The error bound falls with them. Both methods come close to the limit that no projection can beat.
orders, *factors = published("error_factor")
figures["error_factor"] = with_crosses(sb.error_bound_plot(plant, range(1, 26)), orders, factors)

# %%
# The stochastic experiment
# -------------------------
# The paper takes 256 implicit Euler steps. Those damp the error, which stochbilin warns of, so we
# also run the default method, which chooses its own steps.
roms, time = [plant.reduce_os(25), plant.reduce_bt(25)], np.linspace(0, 1, 257)
u, fewer = heating(time), max(options.samples // 10, min(options.samples, 1000))
print(f"Simulating {options.samples} paths of {plant!r}.", flush=True)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The result is far off")
    errors = plant.simulate_error(
        roms, time, u, samples=options.samples, seed=1, method="implicit-euler"
    )
converged = plant.simulate_error(roms, time, u, samples=fewer, seed=1)

plot = errors[1].plot(label="BT", ax=errors[0].plot(label="OS").axes)
plot.axes[0, 0].set(
    title=f"Stochastic plate, 25 states, {options.samples} paths", ylim=(1e-6, 1e-2)
)
instants, *means = published("mean_error")
figures["mean_error"] = with_crosses(plot, instants[::6], [mean[::6] for mean in means])

# %%
# The bilinear experiment
# -----------------------
bilinear, orders = sb.models.bilinear_heat(20), [5, 15, 25]
small = [*bilinear.reduce_os(orders), bilinear.reduce_bt(25)]
longer = 10 * np.linspace(0, 1, 501) ** 1.5  # finest where the error peaks
bilinear_errors = bilinear.simulate_error(small, longer, heating, rtol=1e-4)

figures["bilinear_error"], ax = plt.subplots(layout="constrained")
for order, error in zip(orders, bilinear_errors, strict=False):
    error.plot(label=f"{order} states", ax=ax)
ax.set_title("Bilinear plate, one-sided method")
legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1))

# %%
# Beside the paper's table
# ------------------------
bounds, peaks = (3.0242e-3, 3.1186e-3), np.max(means, axis=1)
table = {
    "Stochastic: error factor": (
        [plant.error_bound(rom) for rom in roms],
        np.array(factors)[:, -1],
    ),
    "Stochastic: bound": ([error.bound for error in errors], bounds),
    "Stochastic: largest mean error": ([error.mean.max() for error in errors], peaks),
    "Stochastic: the same, converged": ([error.mean.max() for error in converged], peaks),
    "Bilinear: bound *": ([error.bound for error in bilinear_errors[-2:]], bounds),
    "Bilinear: largest error *": ([error.mean.max() for error in bilinear_errors[-2:]], peaks),
}
print(" " * 32, *(f"{f'{name}, {who}':>11}" for name in methods for who in ("ours", "paper")))
for title, columns in table.items():
    print(f"{title:32}", *(f"{value:11.3e}" for value in np.ravel(columns, "F")))
print("* The paper's bilinear table repeats its stochastic one. Ours is computed on [0, 10].")
assert np.allclose(*table["Stochastic: error factor"], rtol=1e-6, atol=0)
assert np.allclose(*table["Stochastic: bound"], rtol=1e-4, atol=0)
assert all(error.mean.max() < error.bound for error in bilinear_errors)


# %%
# The answer
# ----------
def timed(system):
    start = perf_counter()
    return system.simulate(time, u, samples=fewer, seed=1), perf_counter() - start


(full, full_time), (_, reduced_time) = timed(plant), timed(roms[0])
size, error = np.linalg.norm(full.mean, axis=0).max(), converged[0]
print(f"Answer: yes, to {error.mean.max() / size:.2%} of the field's largest norm.")
print(f"Error:  {error.mean.max():.1e} in the mean, under the bound {error.bound:.1e}.")
print(f"Time:   {fewer} paths take {reduced_time:.1f} s in place of {full_time:.1f} s.")
assert error.mean.max() < error.bound

if options.output:
    options.output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=150)
    print(f"Wrote {', '.join(f'{name}.png' for name in figures)} to {options.output}.")
else:
    plt.show()
