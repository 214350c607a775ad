"""The longest step at which an explicit scheme is stable."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import is_stable
from .._equations.dynamics import Dynamics
from .._equations.matrices import Array

_DENSE_SIZE = 1000
_HARMLESS_GROWTH = 2.0  # over the whole run, beyond that of the system itself
_RESOLVED = 0.2  # a step this short against the fastest rate follows the system's own growth
_BISECTIONS = 12


def stable_step(dynamics: Dynamics, method: str, step: float, duration: float) -> float | None:
    """Return a step at which `method` does not blow up, or None if `step` is one."""
    rates = _eigenvalues(dynamics)
    fastest = abs(rates).max(initial=0)
    noisy = dynamics.noisy and dynamics.n <= _DENSE_SIZE and step * fastest > _RESOLVED
    noisy = noisy and is_stable(SchurForm.of(dynamics))

    @np.errstate(divide="ignore")
    def is_safe(h: float) -> bool:
        z = h * rates
        factors = 1 + z if method == "itoEuler" else 1 + z + z**2 / 2
        excess = (np.log(abs(factors)) - np.maximum(z.real, 0)).max(initial=0)
        if excess * duration / h > np.log(_HARMLESS_GROWTH):
            return False
        if not noisy or h * fastest <= _RESOLVED:
            return True
        # Euler's scheme is mean-square stable when the system is with the further noise √h·A.
        return is_stable(SchurForm.of(replace(dynamics, N=(*dynamics.N, h**0.5 * dynamics.A))))

    if is_safe(step):
        return None
    low = min(step / 2, 1.999 / fastest)
    while not is_safe(low):
        low /= 2
    high = min(2 * low, step)
    for _ in range(_BISECTIONS if dynamics.n < 100 else 3):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low


def _eigenvalues(dynamics: Dynamics) -> Array:
    """Return the drift's eigenvalues; of a large system, roughly the largest."""
    n = dynamics.n
    if n <= _DENSE_SIZE:
        return np.linalg.eigvals(dynamics.solve_mass(dynamics.A))
    drift = LinearOperator((n, n), lambda x: dynamics.solve_mass(dynamics.A @ x), dtype=float)
    try:
        return 1.02 * eigs(drift, 1, v0=np.cos(np.arange(n) ** 2.0), tol=1e-2)[0]
    except ArpackError:  # overflow is still caught
        return np.zeros(0)
