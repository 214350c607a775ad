"""The time for a Gramian of the heat equation against its size, as a table and as a plot."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels

import stochbilin as sb

from . import dense, lowrank
from .measure import at_its_best, timed
from .million import gramian_time
from .residual import relative_residual

IMAGE = Path(__file__).parents[1] / "figures" / "scaling.png"


def dense_times(k):
    plant = sb.models.stochastic_heat(k)
    matrices = plant.A.toarray(), plant.B, plant.N[0].toarray()
    theirs = at_its_best(lambda: dense.fixed_point(*matrices))[0]
    return dense.gramian_time(*matrices, 5), theirs


def series_time(k):
    plant = sb.models.stochastic_heat(k)
    seconds, Z = at_its_best(*(partial(lowrank.neumann_series, plant, it) for it in lowrank.SHIFTS))
    assert relative_residual(plant.A, plant.N, plant.B, Z) <= lowrank.TOL
    return seconds


def lowrank_time(k):
    if k >= 100:
        return gramian_time(k, 3 if k < 1000 else 1)
    return timed(lambda: lowrank.gramian_factor(sb.models.stochastic_heat(k)), 5)[0]


def main():
    set_log_levels({"pymor": "ERROR"})
    small = {k: dense_times(k) for k in (10, 14, 20, 30)}
    curves = {
        ("stochbilin, dense", "C0o-"): {k: pair[0] for k, pair in small.items()},
        ("fixed point on control.lyap", "C0o--"): {k: pair[1] for k, pair in small.items()},
        ("stochbilin, low-rank", "C1s-"): {k: lowrank_time(k) for k in (32, 56, 100, 316, 1000)},
        ("series of pyMOR solves", "C1s--"): {k: series_time(k) for k in (32, 56, 100, 178)},
    }
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    print("\n### Time against size\n\n| Solver | States: seconds |\n|---|---|")
    for (label, style), times in curves.items():
        print(f"| {label} | {'; '.join(f'{k * k}: {it:.3g}' for k, it in times.items())} |")
        ax.loglog([k * k for k in times], list(times.values()), style, label=label)
    ax.set(xlabel="States", ylabel="Seconds", title="The Gramian of the stochastic heat equation")
    ax.grid(alpha=0.3)
    ax.legend()
    IMAGE.parent.mkdir(exist_ok=True)
    figure.savefig(IMAGE, dpi=110, metadata={"Software": None})
    print("\nThe plot is in figures/scaling.png.")
