"""Modes that do not decay and that no input reaches, such as a conserved mass.

Let the rows of Y span such modes from the left: YB = 0, and YA and each YNᵢ lie in the span of YE.
Then YEx stays zero. So subtracting s·U·YE from A, with YU = I, changes no response to B, and moves
those eigenvalues left by s. U has few nonzero rows, and A stays sparse but for those.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._errors import ConvergenceError
from ..matrices import Array, dense, norm, selection, times
from ..model import Dynamics
from .certificates import Confinement
from .poles import Resolvents, real_columns
from .verdict import Stability

_MOST = 64  # modes; each adds a full row to A


@dataclass(frozen=True, eq=False)
class Deflation:
    stability: Stability  # of the system in which the modes decay
    modes: Dynamics  # their own system


def deflated(stability: Stability, B: Array) -> Deflation | None:
    """Return the system with a Hurwitz drift, or None if B reaches what does not decay."""
    original, found = stability.dynamics, np.zeros((stability.dynamics.n, 0))
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        for _ in range(12):
            Y = _unreached(stability.resolvents, B, stability.undamped_eigenvalue)
            if not 0 < Y.shape[1] <= _MOST - found.shape[1]:
                break
            found = np.linalg.qr(np.hstack([found, Y]))[0]
            moved, modes = _moved(original, found, stability.resolvents.fastest)
            if (stability := Stability(moved, Confinement(original.A, found))).hurwitz:
                return Deflation(stability, modes)
    return None


def _unreached(resolvents: Resolvents, B: Array, eigenvalue: complex) -> Array:
    """Return Yᵀ for the modes at an eigenvalue that B does not reach."""
    dynamics, rng = resolvents.dynamics.transposed(), np.random.default_rng(0)
    pole, width = eigenvalue + 1e-10 * (resolvents.fastest or 1), 4
    while True:
        Y = rng.standard_normal((dynamics.n, min(width, dynamics.n)))
        for _ in range(6):
            Y = np.linalg.qr(resolvents.solve_each({pole: times(dynamics.E, Y)}, True)[0])[0]
        Y = la.orth(real_columns(Y))
        # Modes that are reached stay in the block, so it grows until it holds others too.
        rates = la.eigvals(Y.T @ (dynamics.A @ Y), Y.T @ times(dynamics.E, Y))
        if width >= len(Y) or np.any(rates.real < eigenvalue.real - 1e-7 * resolvents.fastest):
            break
        if width >= _MOST:
            return Y[:, :0]
        width *= 4
    resolvents.keep(())
    reach = B.T / np.maximum(np.linalg.norm(B, axis=0), 1e-300)[:, None]
    sizes = [abs(M).sum(axis=1).max() or 1.0 for M in (dynamics.A, *dynamics.N)]
    while Y.size:
        span = np.linalg.qr(times(dynamics.E, Y))[0]
        images = (M @ Y / size for M, size in zip((dynamics.A, *dynamics.N), sizes, strict=True))
        drift, *noise = (it - span @ (span.T @ it) for it in images)
        # What rounding leaves of each condition. An eigenvector is less exact than its residual.
        leaks = np.vstack([drift / 1e-13, *(it / 1e-11 for it in (*noise, reach @ Y))])
        _, amounts, turn = la.svd(leaks, full_matrices=False)
        if amounts[0] < 1:
            rates = la.eigvals(span.T @ (dynamics.A @ Y), span.T @ times(dynamics.E, Y))
            # A tiny input that nothing cancels is no rounding: its state may be in large units.
            clean = np.where(abs(Y) > 1e-12 * abs(Y).max(), Y, 0)
            cancels = np.all(abs(reach @ clean) <= 1e-3 * abs(reach) @ abs(clean))
            found = abs(rates - eigenvalue).min() < 1e-5 * resolvents.fastest
            return Y if cancels and found else Y[:, :0]
        Y = Y @ turn[amounts < 1].T
    return Y


def _moved(dynamics: Dynamics, Y: Array, fastest: float) -> tuple[Dynamics, Dynamics]:
    """Return the system with these modes far left, and their own."""
    YE = times(None if dynamics.E is None else dynamics.E.T, Y)
    A, *N = (la.lstsq(YE, M.T @ Y)[0].T for M in (dynamics.A, *dynamics.N))
    # The rows to change are those where the modes are large on both sides.
    resolvents, pole = Resolvents(dynamics), la.eigvals(A).real.max() + 1e-9 * (fastest or 1)
    weights = np.linalg.norm(resolvents.solve(pole, dense(Y)), axis=1)
    weights = np.maximum(weights, 1e-8 * weights.max())
    rows = la.qr(Y.T * weights, mode="r", pivoting=True)[1][: Y.shape[1]]
    change = la.solve(Y[rows].T, YE.T)
    size = abs(dynamics.mass).sum(axis=1).max() * (fastest or 1) / la.norm(change, 2)
    shift = size + 2 * norm(A) + 1e4 * sum(norm(M) ** 2 for M in N)
    moved = dynamics.A - shift * selection(dynamics.n, rows) @ sp.csr_array(change)
    return replace(dynamics, A=sp.csr_array(moved)), Dynamics(A, tuple(N))
