"""Units of the states in which rounding errors and residuals weigh evenly."""

import numpy as np
import scipy.sparse as sp

from .dynamics import Dynamics
from .matrices import Array, combination, largest, power_of_two, scaled

_SWEEPS = 60
_TOLERATED_RATIO = 4.0  # between the sizes of a state's row and its column
_WORTHWHILE_SPREAD = 16.0  # a smaller change of units gains nothing and may cost symmetry


def balancing_scale(dynamics: Dynamics) -> Array:
    """Return powers of two such that rows and columns match in size for the state x / scale.

    This is Osborne's iteration on all states at once, so that it also serves large sparse
    matrices. The diagonal counts in the sizes, which keeps a triangular matrix from being
    scaled without end.
    """
    n = dynamics.n
    ones = np.ones(n)
    mass = abs(dynamics.mass.diagonal())
    per_mass = 1 / mass if mass.all() else ones
    drift, *noise = (scaled(per_mass, abs(M), ones) for M in (dynamics.A, *dynamics.N))
    rate = largest(drift.diagonal()) or largest(drift)  # N has the units of √A
    weights = combination([1.0] + [np.sqrt(rate)] * len(noise), [drift, *noise])
    if dynamics.E is not None:
        coupling = scaled(per_mass, abs(dynamics.E), ones)
        weights = weights + rate * (coupling - sp.diags_array(coupling.diagonal()))
    scale = ones
    for _ in range(_SWEEPS):
        rows, columns = (weights @ scale) / scale, (weights.T @ (1 / scale)) * scale
        ratio = np.divide(rows, columns, out=ones.copy(), where=(rows > 0) & (columns > 0))
        uneven = abs(np.log(ratio)) > np.log(_TOLERATED_RATIO)
        if not uneven.any():
            break
        # Neighbours move at the same time, so each goes only half of the way.
        scale = scale * np.where(uneven, ratio**0.25, 1.0)
    if n == 0 or scale.max() < _WORTHWHILE_SPREAD * scale.min():
        return ones
    return power_of_two(scale)
