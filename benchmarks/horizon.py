"""Gramians, reductions and bounds on a finite horizon, and exact moments."""

import numpy as np
import scipy.sparse as sp

import stochbilin as sb

from .measure import costs, faster, heading, row, timed
from .montecarlo import TIME, signal
from .plants import basket


def heat(rate=0.0):
    """Return the heat model of 10⁴ states. It is unstable from a rate of about 19."""
    plant = sb.models.stochastic_heat(100)
    return sb.StochasticLTI(plant.A + rate * sp.eye_array(plant.nstates), plant.B, N=plant.N)


def distance(R, exact):
    """Return the relative distance of RᵀR from the Gramian of the factor `exact`."""
    first, second = np.split(np.linalg.qr(np.vstack([R, exact]).T, mode="r"), [len(R)], axis=1)
    return np.linalg.norm(first @ first.T - second @ second.T) / np.linalg.norm(second @ second.T)


def reduced_with_bound(plant, horizon):
    return plant.error_bound(plant.reduce_os(20, horizon=horizon))


def large_horizons():
    unit, exact = timed(lambda: heat().gramian("cf"))
    seconds, R = timed(lambda: heat().gramian("cf", horizon=1))
    costs("Gramian of heat, n = 10⁴, horizon 1", seconds, "infinite horizon", unit, "")
    row(
        "Its distance from that, which it all but equals",
        f"{distance(R, exact):.1e}",
        target="≤ 1e-4",
    )
    seconds = timed(lambda: heat(30).gramian("cf", horizon=1))[0]
    costs("The same, made unstable", seconds, "stable, infinite horizon", unit, "")
    ours, unit = (timed(lambda T=T: reduced_with_bound(heat(), T), 1)[0] for T in (1, None))
    costs("`reduce_os(20)` and its bound, horizon 1", ours, "infinite horizon", unit, "")


def moments():
    plant, u = sb.models.stochastic_heat(20), signal(TIME)
    plant.simulate(TIME, u, samples=64, seed=0)  # compiles the kernel
    theirs = timed(lambda: plant.simulate(TIME, u, samples=10**4, seed=0), 1)[0]
    ours = timed(lambda: plant.moments(TIME, u), 1)[0]
    faster("`moments` of the paper's experiment", ours, "10⁴ paths", theirs, "≥ 1")

    plant = heat()
    ours, found = timed(lambda: plant.moments(TIME, 1), 1)
    force = plant.N[0] @ sp.linalg.spsolve(plant.A, plant.B)
    unit, R = timed(lambda: sb.StochasticLTI(plant.A, force, N=plant.N).gramian("cf"), 1)
    costs("`moments` of heat, n = 10⁴, under a step", ours, "stationary covariance", unit, "")
    std = np.linalg.norm(R, axis=0)
    error = abs(found.std[:, -1] - std).max() / std.max()
    row("The error of its last standard deviations", f"{error:.1e}", target="≤ 1e-4")


def main():
    heading("Horizons and moments")
    large_horizons()
    moments()
    ones = np.ones(50)
    ours = timed(lambda: basket().reduce_bt(5, horizon=1, initial_states=ones))[0]
    unit = timed(lambda: basket().simulate(TIME, 0, ones, samples=10**4, seed=0), 1)[0]
    costs("`reduce_bt` of 50 assets, horizon 1", ours, "10⁴ paths", unit, "")

    chain = sb.models.mass_spring_chain(100)
    ours, step = timed(chain.step_response, 1)
    unit = timed(lambda: chain.simulate(step.time, 1, seed=1), 1)[0]
    costs("`step_response` of a chain of 100 masses", ours, "1000 paths", unit, "")
