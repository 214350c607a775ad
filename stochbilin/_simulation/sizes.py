"""The sizes against which an adaptive integrator judges its errors."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .._checks import require_moderate
from .._equations.factorization import factorize
from .._equations.matrices import Array, dense, largest
from .._equations.units import balancing_scale
from .._signals.signal import Signal
from .esdirk import Sizes
from .run import Run

_RESOLVED = 1e-6  # of terms that cancel: to judge a smaller sum on its own is to chase rounding
_SQUARABLE = 1e140


def state_sizes(run: Run, signal: Signal, power: int = 1) -> Array:
    """Guess each state's size from one implicit step, for a tolerance that suits any units.

    States that drive one another share a size. It is raised to `power`, which is 2 for variances.
    """
    dynamics = run.model.dynamics
    grid = signal.stops.nodes
    impulse = np.trapezoid(abs(signal.at(grid)), grid)
    sizes, components = abs(run.start), dynamics.components
    links = sp.coo_array(abs(dynamics.A))
    links.data *= components[links.row] != components[links.col]
    with suppress(np.linalg.LinAlgError):  # a complex step all but never meets an eigenvalue
        lu = factorize(dynamics.mass - signal.duration * np.exp(0.9j) * dynamics.A)
        sizes = sizes + abs(lu.solve(dense(run.model.B) + 0j)) @ impulse
        if power == 2:
            for F in _noise_sources(run, signal):
                sizes += np.sqrt(signal.duration) * abs(lu.solve(F + 0j))
        driving = links.tocsr() @ sizes
        sizes += _RESOLVED ** (1 / power) * signal.duration * abs(lu.solve(driving + 0j))
    units = balancing_scale(dynamics)
    shared = np.zeros(components.max() + 1)
    np.maximum.at(shared, components, sizes / units)
    # What only N reaches is judged like the smallest of the rest, and nothing as all but zero.
    seen = shared[shared > 0] if shared.any() else np.array([1e-6])
    sizes = units * np.maximum(shared, max(seen.min(), 1e-14 * seen.max()))[components]
    return np.maximum(sizes**power, np.finfo(float).tiny)


def _noise_sources(run: Run, signal: Signal) -> list[Array]:
    """Return the size of Nuᵢu, and of Gᵢ, in each equation."""
    model = run.model
    weights = {"Nu": np.tile(signal.peaks, model.noises), "G": np.ones(model.noises)}
    return [abs(model.source(name)) @ weights[name] for name in model.forced]


def state_norms(run: Run, signal: Signal, by_groups: bool = True) -> Sizes:
    """Return the largest entry in balanced units and by groups, which those cannot relate."""
    scales = [balancing_scale(run.model.dynamics)]
    if by_groups and run.model.dynamics.components.any():
        scales.append(state_sizes(run, signal))
    return lambda x: np.array([largest(x / scale) for scale in scales])


@np.errstate(over="ignore")
def require_squarable(run: Run, signal: Signal) -> None:
    """Refuse a run whose variances would overflow, or underflow to zero."""
    sizes = {"B times inputs": abs(run.model.B) @ signal.peaks, "initial_state": run.start}
    for name, F in zip(run.model.forced, _noise_sources(run, signal), strict=True):
        sizes["Nu times inputs" if name == "Nu" else name] = F
    name = max(sizes, key=lambda name: largest(sizes[name]))
    if not 1 / _SQUARABLE <= largest(sizes[name]) <= _SQUARABLE:
        require_moderate(name, largest(sizes[name]))
