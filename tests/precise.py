"""ℰ in 80-digit arithmetic, where the difference of traces does not cancel."""

from decimal import Decimal, localcontext

import numpy as np
import scipy.linalg as la

from .reference import dense

_DIGITS = 80
_NEGLIGIBLE = Decimal("1e-60")


def exact(M):
    return np.vectorize(Decimal, otypes=[object])(dense(M).astype(float))


def _solve(M, F):
    """Refine a floating-point solution with residuals of full length."""
    factors, X = la.lu_factor(M.astype(float)), 0 * F
    for _ in range(60):
        step = exact(la.lu_solve(factors, (F - M @ X).astype(float)))
        X = X + step
        if abs(step).max() <= _NEGLIGIBLE * abs(X).max():
            return X
    raise ArithmeticError("The reference did not converge.")


def _explicit(system, gamma):
    A, *others = (exact(M) for M in (system.A, system.B, *system.N))
    matrices = [A, *(M / Decimal(gamma) for M in others)]
    return matrices if system.E is None else [_solve(exact(system.E), M) for M in matrices]


def _cross_gramian(first, second, K, horizon):
    (A, B, *N), (A2, B2, *N2) = first, second
    L = np.kron(A, exact(np.eye(len(A2)))) + np.kron(exact(np.eye(len(A))), A2)
    for i, j in zip(*np.nonzero(K), strict=True):
        L = L + Decimal(K[i, j]) * np.kron(N[i], N2[j])
    F = (B @ B2.T).ravel()
    if horizon is None:
        return _solve(L, -F).reshape(len(A), -1)
    X, term, k = 0 * F, F * Decimal(horizon), 1  # Taylor's series; ‖𝓛‖T may be up to about 80
    while abs(term).max() > _NEGLIGIBLE * abs(X).max():
        X, term, k = X + term, L @ term * Decimal(horizon) / (k + 1), k + 1
    return X.reshape(len(A), -1)


def error_factor(system, rom, *, V=None, gamma=1.0, horizon=None):
    """Return ℰ for the outputs, or for x − Vx̂, of systems with up to about a dozen states."""
    K = getattr(system, "covariance", np.eye(len(system.N)))
    with localcontext(prec=_DIGITS):
        models = _explicit(system, gamma), _explicit(rom, gamma)
        outputs = [exact(C) for C in ((system.C, rom.C) if V is None else (np.eye(len(V)), V))]

        def trace(i, j):
            return (
                outputs[i] @ _cross_gramian(models[i], models[j], K, horizon) * outputs[j]
            ).sum()

        return float(abs(trace(0, 0) + trace(1, 1) - 2 * trace(0, 1)).sqrt())
