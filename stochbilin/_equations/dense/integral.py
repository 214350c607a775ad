"""X(T) = ∫₀ᵀ exp(𝓛t)(F) dt, for a Lyapunov or Sylvester operator that may be stiff or unstable.

The Krylov space of (σ − 𝓛)⁻¹ approximates that integral at a rate which stiffness does not affect
(van den Eshof and Hochbruck). Growth and oscillation do, and are met with shorter time steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..._errors import ConvergenceError, InputError
from ..._machine import progress_bar
from ..krylov import arnoldi, basis_limit
from ..matrices import EPS, Array, norm, symmetrized
from .equation import DEFAULT_TOL, SchurOperator
from .modal import as_matrix
from .schur import SchurForm

_SHIFT = 10.0  # σ times the time step
_TIME_STEPS = 2000  # a horizon that needs more is refused
LARGEST_GROWTH = 1500  # growth by this power of e takes any number out of range


@dataclass(frozen=True, eq=False)
class Integral:
    X: Array  # in the Schur bases
    error: float  # an estimate of the Frobenius norm of X's error


@np.errstate(over="ignore", invalid="ignore")
def integrate(
    left: SchurForm,
    right: SchurForm | None,
    F: Array,
    horizon: float,
    growth: float,
    tol: float | None,
) -> Integral:
    """Integrate in the Schur bases. No eigenvalue of 𝓛 has a real part above `growth` ≥ 0."""
    if not F.any():
        return Integral(F, 0.0)
    if growth * horizon > LARGEST_GROWTH:
        integral = Integral(np.full(1, np.inf), np.inf)
    elif left.dynamics.noisy and (right or left).dynamics.noisy:
        integral = _by_time_steps(left, right, F, horizon, growth, tol)
    else:
        integral = _by_doubling(left, right or left, F, horizon)
    if not norm(integral.X) < np.inf:
        raise overflow_error(growth, horizon)
    if tol and integral.error > tol * norm(integral.X):
        raise ConvergenceError(
            f"The Gramian over horizon={horizon:g} reached a relative error of "
            f"{integral.error / norm(integral.X):.2g}, not {tol:g}. Pass a larger solver_tol."
        )
    return integral


def overflow_error(growth: float, horizon: float) -> InputError:
    return InputError(
        f"The Gramian overflows: it grows at least like exp({growth:.3g}·t), up to t = "
        f"{horizon:g}. Pass a shorter horizon."
    )


def _by_doubling(left: SchurForm, right: SchurForm, F: Array, horizon: float) -> Integral:
    """Without noise, X(2t) = X(t) + exp(At) X(t) exp(At)ᵀ."""
    T1, T2 = as_matrix(left.T), as_matrix(right.T)
    doublings = int(np.ceil(np.log2(max(2 * horizon * (norm(T1) + norm(T2)), 1))))
    step = np.ldexp(horizon, -doublings)
    # exp(At) − I is kept in place of exp(At), so that slow modes do not drown in the identity.
    X, change1, change2 = step * F, step * T1, step * T2
    for k in range(16, 1, -1):  # enough Taylor terms, as ‖𝓛‖ times the step is below ½
        X = step * (F + (T1 @ X + X @ T2.T) / k)
        change1, change2 = step * (T1 + T1 @ change1 / k), step * (T2 + T2 @ change2 / k)
    for _ in range(doublings):
        moved = X + change1 @ X
        X = X + moved + moved @ change2.T
        change1, change2 = 2 * change1 + change1 @ change1, 2 * change2 + change2 @ change2
    slowest = max(-left.rightmost - right.rightmost, 1 / horizon)
    return Integral(X, EPS * (doublings + 4 + (left.size + right.size) / slowest) * norm(X))


def _by_time_steps(
    left: SchurForm,
    right: SchurForm | None,
    F: Array,
    horizon: float,
    growth: float,
    tol: float | None,
) -> Integral:
    """X' = 𝓛(X) + F, so a step adds the integral of exp(𝓛t) applied to that slope."""
    operator = SchurOperator(left, right)
    count = max(1, int(min(np.ceil(2 * growth * horizon / _SHIFT), _TIME_STEPS)))
    X, error, done = np.zeros(F.shape), 0.0, 0
    with progress_bar(None, desc="Gramian on the horizon", total=100, unit="%") as bar:
        while done < count and norm(X) < np.inf:
            step = horizon / count
            resolvent = SchurOperator(left, right, shift=_SHIFT / step)
            slope = operator.apply(X) + F if done else F
            if not norm(slope) < np.inf:
                return Integral(slope, np.inf)
            change = _step(resolvent, slope, step, norm(X), tol and tol / (2 * count))
            if change is None:
                count, done = 2 * count, 2 * done
                if count > _TIME_STEPS:
                    raise ConvergenceError(
                        f"The Gramian over horizon={horizon:g} did not reach a relative error of "
                        f"{tol or DEFAULT_TOL:g} in {_TIME_STEPS} time steps. Pass a shorter "
                        "horizon or a larger solver_tol."
                    )
                continue
            error = error * np.exp(growth * step) + change.error
            X, done = X + change.X, done + 1
            bar.update(100 * done // count - bar.n)
    return Integral(X, error)


def _step(
    resolvent: SchurOperator, F: Array, step: float, size: float, tol: float | None
) -> Integral | None:
    """Return the integral over one step, or None if it misses both `tol` and the rounding level.

    X has the norm `size`.
    """

    def apply(vector: Array) -> Array:
        X = resolvent.solve(vector.reshape(F.shape), tol=1e-14) / step
        return (symmetrized(X) if resolvent.symmetric else X).ravel()

    F = symmetrized(F) if resolvent.symmetric else F
    if not F.any():
        return Integral(F, 0.0)
    previous, changes = np.zeros(0), [np.inf, np.inf]
    for basis, H in arnoldi(apply, F.ravel(), basis_limit(F.size, wanted=70)):
        k = H.shape[1]
        augmented = np.zeros((k + 1, k + 1))  # its exponential holds φ₁(step·𝓛)e₁
        try:
            augmented[:k, :k], augmented[0, k] = _SHIFT * np.eye(k) - np.linalg.inv(H[:k]), 1.0
        except np.linalg.LinAlgError:
            continue
        y = step * norm(F) * la.expm(augmented)[:k, k]
        changes.append(norm(y - np.pad(previous, (0, k - len(previous)))))
        previous = y
        rounding = EPS * (100 + norm(augmented)) * norm(y)
        error = 0.0 if H[k, k - 1] == 0 or k == F.size else sum(changes[-3:])
        wanted = (tol or DEFAULT_TOL) * (size + norm(y))
        if error <= max(wanted, rounding if tol else 10 * rounding) < np.inf:
            return Integral((y @ basis[:k]).reshape(F.shape), error + rounding)
    return None
