"""Poles and zeros, and a sketch of the modes that is cheap at any size."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as la

from .._equations.factorization import factorize, is_singular
from .._equations.matrices import EPS, Array, dense, is_zero, norm, power_of_two, times
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale

WHOLE_SIZE = 1000  # states, up to which a sketch has all the modes
_ARNOLDI_STEPS = 60


def poles(dynamics: Dynamics) -> Array:
    return np.linalg.eigvals(dynamics.solve_mass(dynamics.A)).astype(complex)


def zeros(model: Model) -> Array:
    """Return the invariant zeros. Slycot's rank decisions need all matrices to be of one size."""
    if not model.n or (model.C is None and is_zero(model.D)):
        return np.zeros(0, complex)
    dynamics, scale = balanced(model.dynamics)
    A = dynamics.solve_mass(dynamics.A)
    rate = power_of_two(np.array(la.norm(A, 1) or 1.0))
    B, C = dynamics.solve_mass(dense(model.B) / scale[:, None]) / rate, dense(model.output) * scale
    into, out = _sizes(B), _sizes(C.T)[:, None]
    linear = A / rate, B / into, C / out, dense(model.D) / into / out
    return rate * ct.StateSpace(*linear, 0, remove_useless_states=False).zeros().astype(complex)


@dataclass(frozen=True, eq=False)
class Sketch:
    """The drift E⁻¹A on a subspace: the whole space, or for a large model its slow modes."""

    A: Array  # in the coordinates of `basis`
    basis: Array
    start: Array  # the coordinates of the states that the sketch was made for
    poles: Array
    vectors: Array  # the eigenvectors of A
    inverse: Array  # of `vectors`
    converged: Array  # whether each pole is one of the model
    fastest: float  # the size of the model's largest pole
    rounding: Array  # by how much each pole may be off

    @property
    def moving(self) -> Array:
        """Whether each pole differs from zero."""
        return abs(self.poles) > self.rounding

    @property
    def slowest(self) -> float:
        """The size of the smallest pole that is not zero."""
        return float(abs(self.poles[self.moving]).min(initial=self.fastest or 1.0))


def sketch(dynamics: Dynamics, start: Array | None = None) -> Sketch:
    """Return the modes that the columns of `start` excite. The default excites all."""
    n, (dynamics, scale) = dynamics.n, balanced(dynamics)
    irregular = np.cos(np.arange(n) ** 2.0)
    start = irregular[:, None] if start is None or not start.any() else start / scale[:, None]
    start = start / _sizes(start)
    if n <= WHOLE_SIZE:
        A, V = dynamics.solve_mass(dynamics.A), np.eye(n)
        values, vectors = np.linalg.eig(A)
        converged, size = np.ones(n, bool), abs(A).sum(axis=0).max(initial=0)
        fastest = abs(values).max(initial=0)
    else:
        size = fastest = _spectral_radius(dynamics, irregular)
        # Rounding splits a double pole at zero by √ε, and the shift must stay clear of that.
        shift = 1e-7 * (size or 1.0) if is_singular(dynamics.A) else 0.0
        V, H, leak = _arnoldi(dynamics, shift, start @ irregular[: start.shape[1]])
        inverted, vectors = np.linalg.eig(H)
        A, values = shift * np.eye(len(H)) - np.linalg.pinv(H), shift - 1 / inverted
        converged = leak * abs(vectors[-1]) <= 1e-4 * abs(inverted)
    inverse = np.linalg.pinv(vectors, rcond=EPS)
    rounding = size * np.minimum(100 * EPS * np.linalg.norm(inverse, axis=1), 4 * EPS**0.5)
    found = values.astype(complex), vectors, inverse, converged, float(fastest), rounding
    return Sketch(A, scale[:, None] * V, V.T @ start, *found)


def balanced(dynamics: Dynamics) -> tuple[Dynamics, Array]:
    """Return the drift in even units, and the scale of its states."""
    drift = Dynamics(dynamics.A, (), dynamics.E)
    scale = balancing_scale(drift)
    return drift.in_units(scale), scale


def _sizes(X: Array) -> Array:
    sizes = abs(X).max(axis=0, initial=0)
    return power_of_two(np.where(sizes > 0, sizes, 1.0))


def _spectral_radius(dynamics: Dynamics, x: Array) -> float:
    """Estimate it by the mean growth over several steps, which also suits complex pairs."""
    growth = []
    for _ in range(20):
        x = dynamics.solve_mass(dynamics.A @ (x / norm(x)))
        if not x.any():
            return 0.0
        growth.append(np.log(norm(x)))
    return float(np.exp(np.mean(growth[10:])))


def _arnoldi(dynamics: Dynamics, shift: float, x: Array) -> tuple[Array, Array, float]:
    """Return V, H and h with (shift·E − A)⁻¹E V = V H, but for h in the last column."""
    factors = factorize(shift * dynamics.mass - dynamics.A)
    V, H = np.zeros((_ARNOLDI_STEPS + 1, len(x))), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    V[0] = x / norm(x)
    for k in range(1, _ARNOLDI_STEPS + 1):
        x = factors.solve(times(dynamics.E, V[k - 1]))
        for _ in range(2):
            parts = V[:k] @ x
            x, H[:k, k - 1] = x - parts @ V[:k], H[:k, k - 1] + parts
        H[k, k - 1] = norm(x)
        if H[k, k - 1] <= 100 * EPS * norm(H[:k, k - 1]):
            break
        V[k] = x / H[k, k - 1]
    return V[:k].T, H[:k, :k], float(H[k, k - 1])
