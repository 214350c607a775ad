"""The error factor ℰ of each method of reduction, on the benchmark models."""

import warnings

import numpy as np

import stochbilin as sb

from .measure import DATA
from .rail import steel_rail


def cases():
    """Yield a name, a system, an order, a horizon and further settings."""
    heat = sb.models.stochastic_heat(20)
    yield "Heat, whole state", heat, 10, 0.01, {}
    yield (
        "Heat, mean temperature",
        sb.StochasticLTI(heat.A, heat.B, np.ones(400) / 400, N=heat.N),
        4,
        0.01,
        {},
    )
    yield "RC ladder, k = 10, γ = 4", sb.models.rc_ladder(10), 4, 0.05, {"gamma": 4}
    if DATA.exists():
        rail = steel_rail(DATA / "rail/ODE_unit_matrices_371.mat")
        yield "Rail, n = 371, γ = 1", rail, 20, 100, {}


def main():
    print("\n### Methods\n\n| Model | Order | OS | BT | H2 | T | BT on [0, T] |")
    print("|---" * 7 + "|")
    for name, plant, order, horizon, settings in cases():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The reduced model .* is unstable")
            methods = (plant.reduce_os, plant.reduce_bt, plant.reduce_h2)
            roms = [reduce(order, **settings) for reduce in methods]
            roms.append(plant.reduce_bt(order, horizon=horizon, **settings))
        *lasting, finite = (f"{plant.error_bound(rom):.2e}" for rom in roms)
        print(f"| {name} | {order} | {' | '.join(lasting)} | {horizon} | {finite} |", flush=True)
