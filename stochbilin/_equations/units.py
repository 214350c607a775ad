"""Units of the states in which rounding errors and residuals weigh evenly."""

import numpy as np
import scipy.sparse as sp

from .matrices import Array, combination, dense, largest, power_of_two, scaled
from .model import Dynamics

_SWEEPS = 60  # ends an iteration that does not settle; any scale is valid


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
        uneven = abs(np.log(ratio)) > np.log(4.0)  # a row and its column may differ this much
        if not uneven.any():
            break
        # Neighbours move at the same time, so each goes only half of the way.
        scale = scale * np.where(uneven, ratio**0.25, 1.0)
    if n == 0 or scale.max() < 16 * scale.min():
        return ones  # so small a change of units gains nothing and may cost symmetry
    if n <= 1000:  # its steps are dense solves
        scale = _by_newton(dense(weights), dynamics.components, scale)
    return power_of_two(scale)


@np.errstate(all="ignore")
def _by_newton(weights: Array, components: Array, scale: Array) -> Array:
    """Return a scale that at least halves the sum of the weights, or else the given one.

    Along a chain of states, as in a companion form, Osborne's iteration takes n² sweeps, and the
    ratios that it tolerates multiply. Newton's method solves log(row / column) = 0 for all states.
    """

    def in_units(M: Array, x: Array) -> Array:
        return np.exp(np.log(M) + x - x[:, None])

    coupled = np.flatnonzero(np.bincount(components)[components] > 1)
    if not coupled.size:
        return scale
    identity, x = np.eye(len(coupled)), np.log(scale)
    labels = np.unique(components[coupled], return_inverse=True)[1]
    cycles = weights[np.ix_(coupled, coupled)] * (labels == labels[:, None])
    cycles[identity > 0] = 0
    for _ in range(_SWEEPS):
        M = in_units(cycles, x[coupled])
        rows, columns = M.sum(axis=1), M.sum(axis=0)
        # A component's common factor is free, so without damping the Jacobian is singular.
        slope = (2 + 1e-9) * identity - M / rows[:, None] - M.T / columns[:, None]
        if not np.isfinite(slope).all():
            break
        step = np.linalg.solve(slope, np.log(rows / columns))
        step -= (np.bincount(labels, step) / np.bincount(labels))[labels]
        while abs(step).max() > 0.1 and not in_units(cycles, x[coupled] + step).sum() <= M.sum():
            step /= 2
        if not abs(step).max() > 0.1:
            break
        x[coupled] += step
    if not in_units(weights, x).sum() < in_units(weights, np.log(scale)).sum() / 2:
        return scale
    return np.exp(x - (x.max() + x.min()) / 2)
