"""An eigenvalue of 𝓛 that is likely to be the rightmost, by Davidson's method."""

import numpy as np

from ..krylov import basis_limit
from ..matrices import norm, symmetrized
from .equation import SchurOperator
from .schur import SchurForm

_STEPS = 100  # each adds a matrix to the basis
_TOL = 1e-11  # of the eigenvalue's relative residual


@np.errstate(all="ignore")
def proposed_rate(form: SchurForm, rounding: float) -> tuple[float, float]:
    """Return a real eigenvalue and a limit of its residual, which is infinite on failure."""
    operator, drift, size = SchurOperator(form), 2 * form.rightmost, form.n**2
    steps = basis_limit(2 * size, _STEPS)
    basis, images, H = np.empty((steps, size)), np.empty((steps, size)), np.zeros((steps, steps))
    X, shift, residual = np.eye(form.n), drift + 1e-3 * abs(drift) + 1e3 * rounding, np.inf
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
        X, limit = (y @ V).reshape(X.shape), _TOL * abs(rate) + rounding
        if (residual := norm(y @ W - rate * X.ravel())) <= limit:
            return rate, limit
        shift = rate if rate > drift else (shift + drift) / 2
    return drift, np.inf
