"""Units in which the input moves all parts of the state alike.

Balancing relates only the units of states that drive one another both ways. Without more, a
part in large units would pass for one that the input cannot reach.
"""

import numpy as np

from .._equations.matrices import Array, dense, largest, power_of_two
from .._equations.model import Model


def reached_units(model: Model, scale: Array, only_finer: bool = False) -> Array:
    """Rescale each component of the state, so that it is driven at the rate at which it moves.

    The model is dense, and has no mass matrix. `scale` holds balanced units.
    """
    dynamics, factors = model.dynamics.in_units(scale), np.zeros(model.n)
    drift = abs(np.hstack([dynamics.A, dense(model.B) / scale[:, None]]))
    noise, n = np.zeros(drift.shape), model.n
    for N in dynamics.N:
        noise[:, :n] += abs(N)
    for Nu in model.Nu:
        noise[:, n:] += abs(Nu) / scale[:, None]
    for label in np.unique(dynamics.components):  # each comes after those that drive it
        own = np.flatnonzero(dynamics.components == label)
        rate = largest(drift[np.ix_(own, own)]) + largest(noise[np.ix_(own, own)]) ** 2
        sizes = np.append(factors, np.ones(model.B.shape[1]))
        drive = largest((drift[own] + np.sqrt(rate) * noise[own]) * sizes)
        if drive:
            factors[own] = 1.0 if only_finer and drive >= rate else drive / rate
    unreached = factors == 0
    factors[unreached] = factors[~unreached].min(initial=1.0)
    return power_of_two(scale * factors)


def in_units(model: Model, units: Array) -> Model:
    """Return the model for the state x / units. Its C must be given."""
    dynamics, C = model.dynamics.in_units(units), dense(model.C) * units
    return model.with_states(dynamics, lambda B: dense(B) / units[:, None], C)
