"""The abscissa of a loop, at a fraction of the cost of searching for it.

An eigenvalue σ of 𝓛 is the rightmost exactly if the coupling of 𝓛 − σ is 1. `stability.abscissa`
searches for that shift, with an eigenvalue problem for each trial. Here Davidson's method proposes
it, and one such problem confirms it.
"""

from contextlib import suppress

import numpy as np

from .._equations.dense import stability
from .._equations.dense.equation import SchurOperator
from .._equations.dense.schur import SchurForm
from .._equations.krylov import basis_limit
from .._equations.matrices import norm, symmetrized
from .._errors import ConvergenceError

_STEPS = 100  # each adds a matrix to the basis
_TOL = 1e-11  # of the eigenvalue's relative residual


def abscissa(form: SchurForm) -> float:
    """Return the rightmost eigenvalue of 𝓛, for a stable system."""
    form = form.modal
    if form.dynamics.noisy and not form.blocks:
        rate, residual = _proposal(form)
        gap = rate - 2 * form.rightmost
        with suppress(ConvergenceError):
            if gap > 0 and residual < np.inf:
                coupling = SchurOperator(form, shift=rate).coupling()[0]
                if abs(coupling - 1) <= 1000 * (_TOL + residual / gap) < 1:
                    return rate
    return stability.abscissa(form)


@np.errstate(all="ignore")
def _proposal(form: SchurForm) -> tuple[float, float]:
    """Return a real eigenvalue and a limit of its residual, which is infinite on failure."""
    operator, drift, size = SchurOperator(form), 2 * form.rightmost, form.n**2
    steps = basis_limit(2 * size, _STEPS)
    basis, images, H = np.empty((steps, size)), np.empty((steps, size)), np.zeros((steps, steps))
    X, shift, residual = np.eye(form.n), 0.999 * drift, np.inf
    for k in range(steps):
        v = symmetrized(SchurOperator(form, shift=shift).substep(operator.noise_term(X))).ravel()
        for _ in range(2):
            v = v - (basis[:k] @ v) @ basis[:k]
        if not 0 < norm(v) < np.inf:
            break
        basis[k] = v / norm(v)
        images[k] = operator.apply(basis[k].reshape(X.shape)).ravel()
        V, W = basis[: k + 1], images[: k + 1]
        H[k, : k + 1], H[: k + 1, k] = W @ V[k], V @ W[k]
        values, vectors = np.linalg.eig(H[: k + 1, : k + 1])
        # Projection makes up eigenvalues too. So once one has nearly converged, follow that.
        merit = -abs(values - shift) if residual < (shift - drift) / 100 else values.real
        best = np.lexsort((merit, values.imag == 0))[-1]
        rate, y = float(values[best].real), vectors[:, best].real
        X, limit = (y @ V).reshape(X.shape), _TOL * abs(rate) + stability.ZERO_RATE * form.size
        if (residual := norm(y @ W - rate * X.ravel())) <= limit:
            return rate, limit
        shift = rate if rate > drift else (shift + drift) / 2
    return drift, np.inf
