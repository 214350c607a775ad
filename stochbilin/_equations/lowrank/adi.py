"""The low-rank ADI iteration for AXEᵀ + EXAᵀ + WWᵀ = 0, with poles chosen as it goes.

Its residual is always WWᵀ for a W as narrow as the first, so it needs no basis. That suits the
questions of stability, which do not ask for X itself. A pair of complex poles is taken in real
arithmetic (Benner, Kürschner and Saak).
"""

from collections.abc import Iterator

import numpy as np

from ..._errors import ConvergenceError
from ..._machine import progress_bar
from ..dense.schur import SchurForm
from ..dense.stability import ZERO_RATE
from ..krylov import arnoldi
from ..matrices import Array, norm, times
from ..model import Dynamics
from .poles import Resolvents, adapted_poles, modes

_MEMORY = 32  # vectors of each kind from which the next poles are chosen


class UndampedError(ConvergenceError):
    """Its argument is an eigenvalue of the drift that does not decay."""


def adi_blocks(dynamics: Dynamics, W: Array, tol: float) -> Iterator[Array]:
    """Yield the Zⱼ in X = Σ ZⱼZⱼᵀ, until the norm of W has fallen by the factor `tol`.

    Raises `UndampedError` if it meets an eigenvalue that does not decay.
    """
    drift, rng = Dynamics(dynamics.A, (), dynamics.E), np.random.default_rng(0)
    resolvents, first = Resolvents(drift), norm(W)
    slowest, slow_vectors = resolvents.slow_mode
    if slowest < ZERO_RATE * resolvents.fastest:
        raise UndampedError(0.0)
    poles: list[complex] = [*resolvents.real_poles[:0:-1], slowest]
    recent = [slow_vectors]
    for _ in progress_bar(None, iterable=range(600), desc="ADI", total=np.inf, unit=" steps"):
        mix = rng.standard_normal((W.shape[1], 2))
        poles = poles or _next_poles(resolvents, W @ mix, recent)
        pole = poles.pop(0)
        resolvents.keep([pole])
        V = resolvents.solve(pole, W)
        ratio = pole.real / pole.imag if pole.imag else 0.0
        blocks = [V.real + ratio * V.imag, np.hypot(1, ratio) * V.imag] if pole.imag else [V]
        weight = 2 * len(blocks) * pole.real
        W = W + weight * times(dynamics.E, blocks[0])
        recent = [*recent, *(block @ mix for block in blocks)][-_MEMORY // 2 :]
        yield from (np.sqrt(weight) * block for block in blocks)
        if norm(W) <= tol * first:
            return
        if not norm(W) < 1e100 * first:  # diverged
            break
    raise ConvergenceError(
        f"The ADI iteration reached a relative residual of {(norm(W) / first) ** 2:.2g}, not "
        f"{tol**2:.2g}. Up to 5000 states, pass solver='dense'."
    )


def _next_poles(resolvents: Resolvents, residual: Array, recent: list[Array]) -> list[complex]:
    """Project onto the latest blocks, which hold slow modes, and a Krylov space for fast ones."""
    drift = resolvents.dynamics

    def explicit(X: Array) -> Array:
        return drift.solve_mass(drift.A @ X)

    residual = drift.solve_mass(residual)
    *_, (krylov, _) = arnoldi(explicit, residual.sum(axis=1), min(_MEMORY, drift.n))
    U = np.linalg.qr(np.hstack([krylov.T, *recent]))[0]
    image = explicit(U)
    projected, rounding = U.T @ image, ZERO_RATE * resolvents.fastest
    for value, vector in zip(*(part.T for part in np.linalg.eig(projected)), strict=True):
        if value.real > -rounding and norm(image @ vector - value * U @ vector) < 100 * rounding:
            raise UndampedError(complex(value) if value.imag else float(value.real))
    form = SchurForm.of(Dynamics(projected), np.ones(len(projected)))
    return adapted_poles(*modes(form, U.T @ residual), count=8) or [resolvents.fastest]
