"""Repeat the experiment of Redmann and Pontes Duff: a heat equation from 400 states to 25.

Prints the paper's table beside ours, and draws its four figures with the published curves on top.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import stochbilin as sb

ORDER = 25
METHODS = ("OS", "BT")
PUBLISHED_BOUNDS = (3.0242e-3, 3.1186e-3)
BILINEAR_TIME = 10 * np.linspace(0, 1, 501) ** 1.5  # finest where the error peaks
MARKS = {"color": "black", "linestyle": "none", "markersize": 5, "markeredgewidth": 0.7}


def heating(t):
    return np.exp(-t / 2) * np.sin(10 * t)


def published(name):
    """Return the columns of one of the paper's curves."""
    return np.loadtxt(Path(__file__).parent / "paper" / f"{name}.csv", delimiter=",", skiprows=1).T


def overlay(plot, x, curves):
    ax = plot.axes[0, 0]
    for (label, y), marker in zip(curves.items(), "x+", strict=True):
        ax.plot(x, np.where(y > 0, y, np.nan), marker=marker, label=f"paper: {label}", **MARKS)
    ax.legend()
    return plot.figure


def errors_plot(errors, labels, title):
    ax = None
    for error, label in zip(errors, labels, strict=True):
        plot = error.plot(label=label, ax=ax)
        ax = plot.axes[0, 0]
    ax.set_title(title)
    return plot


def spectra_figure(plant):
    index, eigenvalues, roots = published("spectra")[:, :100:3]
    plot = sb.singular_value_plot(plant)
    return overlay(plot, index, {"eigenvalues of P": eigenvalues, "√svd(PQ)": roots})


def error_factor_figure(plant):
    orders, *factors = published("error_factor")
    plot = sb.error_bound_plot(plant, range(1, ORDER + 1))
    return overlay(plot, orders, dict(zip(METHODS, factors, strict=True)))


def mean_error_figure(errors, samples):
    time, *means = published("mean_error")[:, ::6]
    plot = errors_plot(errors, METHODS, f"Stochastic heat equation, r = {ORDER}, {samples} paths")
    plot.axes[0, 0].set_ylim(1e-6, 1e-2)
    return overlay(plot, time, dict(zip(METHODS, means, strict=True)))


def bilinear_figure(errors, orders):
    labels = [f"r = {order}" for order in orders]
    plot = errors_plot(errors, labels, "Bilinear heat equation, one-sided projection")
    plot.axes[0, 0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return plot.figure


def print_table(rows):
    print(
        f"{f'r = {ORDER}':32}",
        *(f"{m + ', ' + who:>11}" for m in METHODS for who in ("ours", "paper")),
    )
    for title, (ours, paper) in rows.items():
        pairs = zip(ours, paper, strict=True)
        print(f"{title:32}", *(f"{value:11.3e}" for pair in pairs for value in pair))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000, help="paths, as in the paper")
    parser.add_argument("--output", type=Path, default="figures", help="folder for the figures")
    options = parser.parse_args(arguments)
    if options.samples < 1:
        parser.error("--samples must be at least 1")
    options.output.mkdir(parents=True, exist_ok=True)

    plant = sb.models.stochastic_heat(20)
    print(f"Reducing {plant!r} and simulating {options.samples} paths.\n", flush=True)
    roms = [plant.reduce_os(ORDER), plant.reduce_bt(ORDER)]
    time = np.linspace(0, 1, 257)
    simulate = partial(plant.simulate_error, roms, time, heating(time), seed=1)
    with warnings.catch_warnings():  # the paper's steps are long, as the converged errors show
        warnings.filterwarnings("ignore", "The result is far off")
        errors = simulate(samples=options.samples, method="implicit-euler")
    converged = simulate(samples=max(options.samples // 10, min(options.samples, 1000)))

    bilinear, orders = sb.models.bilinear_heat(20), [5, 15, ORDER]
    models = [*bilinear.reduce_os(orders), bilinear.reduce_bt(ORDER)]
    bilinear_errors = bilinear.simulate_error(models, BILINEAR_TIME, heating, rtol=1e-4)

    factors, peaks = published("error_factor")[1:, -1], published("mean_error")[1:].max(axis=1)
    rows = {
        "Stochastic: error factor": ([plant.error_bound(rom) for rom in roms], factors),
        "Stochastic: bound": ([error.bound for error in errors], PUBLISHED_BOUNDS),
        "Stochastic: largest mean error": ([error.mean.max() for error in errors], peaks),
        "Stochastic: the same, converged": ([error.mean.max() for error in converged], peaks),
        "Bilinear: bound *": ([error.bound for error in bilinear_errors[-2:]], PUBLISHED_BOUNDS),
        "Bilinear: largest error *": ([error.mean.max() for error in bilinear_errors[-2:]], peaks),
    }
    print_table(rows)
    print(
        "\nThe paper takes 256 implicit Euler steps, which damp the error. The converged row uses\n"
        "the default method, on a tenth of the paths.\n"
        "* The paper's bilinear table repeats its stochastic one. Ours is computed on [0, 10].\n"
        "The paper's 'Hankel' curve is sqrt(svd(PQ)). Ours shows the Hankel values, sqrt(eig(PQ))."
    )

    figures = {
        "spectra": spectra_figure(plant),
        "mean_error": mean_error_figure(errors, options.samples),
        "error_factor": error_factor_figure(plant),
        "bilinear_error": bilinear_figure(bilinear_errors[:-1], orders),
    }
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=150)
    print(f"\nWrote {', '.join(f'{name}.png' for name in figures)} to {options.output}.")
    return {title: ours for title, (ours, _) in rows.items()}


if __name__ == "__main__":
    main()
