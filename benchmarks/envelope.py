"""The envelope beside the paper's bound and the true error, and its cost in Gramians."""

import warnings

import numpy as np

import stochbilin as sb

from .measure import DATA, costs, heading, timed
from .rail import steel_rail


def cases():
    """Yield a name, a system, its model, times, an input and what is compared."""
    time = np.append(np.linspace(0, 2, 401)[:-1], np.linspace(2, 100, 1961))
    heat, bilinear = sb.models.stochastic_heat(10), sb.models.bilinear_heat(10)
    ladder = sb.models.rc_ladder(6)
    yield "Stochastic heat, OS 10, a step", heat, heat.reduce_os(10), time, 1, "output"
    yield "Bilinear heat, OS 10, a step", bilinear, bilinear.reduce_os(10), time, 1, "output"
    yield "Bilinear heat, OS 10, sin t", bilinear, bilinear.reduce_os(10), time, np.sin, "output"
    yield (
        "RC ladder, BT 6, a step of 0.1",
        ladder,
        ladder.reduce_bt(6, gamma=4),
        time,
        0.1,
        "output",
    )
    if DATA.exists():
        rail = steel_rail(DATA / "rail/ODE_unit_matrices_371.mat")
        yield "Rail, OS 20, the state, steps", rail, rail.reduce_os(20), 45 * time, 1, "state"


def true_error(plant, rom, time, u, of):
    if isinstance(plant, sb.BilinearSystem):
        return plant.simulate_error(rom, time, u, of=of, rtol=1e-7).mean.max()
    moments = (plant - rom).moments(time[:401], u)  # it has settled by then
    return np.sqrt((moments.mean**2 + moments.std**2).sum(axis=0)).max()


def cost(name, build, time, **options):
    gramian = timed(lambda: build().gramian("cf"))[0]
    rom, start = build().reduce_os(20), np.ones(build().nstates)
    for title, x0 in {"a step": 0, "a step and an initial state": start}.items():
        seconds = timed(lambda x0=x0: build().error_envelope(rom, time, 1, x0, **options), 1)[0]
        costs(f"{name}, {title}", seconds, "one Gramian", gramian, "≤ 40")


def main():
    print("\n### Envelope\n\n| Model and input | True error | Envelope | Ratio | `error_bound` |")
    print("|---" * 5 + "|")
    for name, plant, rom, time, u, of in cases():
        best = {"gamma": "best"} if isinstance(plant, sb.BilinearSystem) else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The bound overflows")
            error = true_error(plant, rom, time, u, of)
        peak = plant.error_envelope(rom, time, u, of=of).max()
        bound = plant.error_bound(rom, time, u, of=of, **best)
        print(
            f"| {name} | {error:.3g} | {peak:.3g} | {peak / error:.1f} | {bound:.3g} |", flush=True
        )

    heading("The envelope's cost")
    cost("Heat, n = 10⁴", lambda: sb.models.stochastic_heat(100), np.linspace(0, 100, 101))
    if DATA.exists():
        rail = steel_rail(DATA / "rail/ODE_unit_matrices_1357.mat")
        build = lambda: sb.BilinearSystem(rail.A, rail.B, rail.C, N=rail.N, E=rail.E)  # noqa: E731
        cost("Rail, n = 1357", build, np.linspace(0, 4500, 101))
        cost("Rail, n = 1357, the state", build, np.linspace(0, 4500, 101), of="state")
