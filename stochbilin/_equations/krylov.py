"""Krylov methods for operators on matrices.

SciPy's GMRES orthogonalises vector by vector, which on a million unknowns costs as much as our
operator. Here that step is a pair of matrix products.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._errors import ConvergenceError
from .._machine import GIB
from .matrices import EPS, Array, norm

Operator = Callable[[Array], Array]

_EIGENVALUE_TOL = 1e-13  # well below the margin by which a coupling must differ from 1


def basis_limit(size: int, wanted: int) -> int:
    """Return how many basis vectors of this size to allow: about 2 GiB of them at most."""
    return min(size, wanted, max(12, 2 * GIB // (8 * size)))


def arnoldi(apply: Operator, start: Array, steps: int) -> Iterator[tuple[Array, Array]]:
    """Yield, after step k, k + 1 orthonormal rows and the (k + 1)×k Hessenberg matrix."""
    basis, H = np.empty((steps + 1, start.size), start.dtype), np.zeros((steps + 1, steps))
    basis[0] = start / norm(start)
    for k in range(1, steps + 1):
        w = apply(basis[k - 1])
        length = original = norm(w)
        for _ in range(2):
            coefficients = basis[:k] @ w
            w = w - coefficients @ basis[:k]
            H[:k, k - 1] += coefficients
            before, length = length, norm(w)
            if length > 0.2 * before:  # little cancelled, so one pass is enough
                break
        exhausted = not length > 4 * EPS * original
        H[k, k - 1] = 0.0 if exhausted else length
        basis[k] = 0.0 if exhausted else w / length
        yield basis[: k + 1], H[: k + 1, :k]
        if exhausted:
            return


def solve_fixed_point(apply: Operator, b: Array, target: float, restarts: int) -> Array:
    """Solve x = apply(x) + b by GMRES until the residual's norm is `target`, or stalls."""
    x, residual, length = np.zeros_like(b), b, norm(b)
    for _ in range(restarts):
        if not target < length < np.inf:
            break
        step, estimate = _gmres_cycle(apply, residual, target)
        x += step
        if estimate <= target:
            break
        residual = b + apply(x) - x
        previous, length = length, norm(residual)
        if not length < 0.9 * previous:  # stalled
            break
    return x


def _gmres_cycle(apply: Operator, b: Array, target: float) -> tuple[Array, float]:
    length = norm(b)
    null = np.ones(1)  # spans the left null space of the Hessenberg matrix of I − apply
    for basis, H in arnoldi(apply, b, basis_limit(b.size, 250)):  # noqa: B007
        k = H.shape[1]
        if not np.isfinite(H[:, -1]).all():
            return np.zeros_like(b), np.inf
        if H[k, k - 1] == 0:
            estimate = 0.0
            break
        null = np.append(null, (null[-1] - null @ H[:k, -1]) / H[k, k - 1])
        estimate = length / norm(null)
        if estimate <= target:
            break
    y = la.lstsq(np.eye(k + 1, k) - H, length * np.eye(k + 1)[0], lapack_driver="gelsy")[0]
    return y.astype(b.dtype) @ basis[:k], estimate


def perron_pair(apply: Operator, start: Array, restarts: int = 200) -> tuple[float, Array]:
    """Return the spectral radius and its eigenvector, of an operator that preserves a cone.

    Such an operator's radius is its rightmost eigenvalue. `start` lies inside the cone.
    """
    image = apply(start)
    if not np.any(image):
        return 0.0, start
    unit = norm(image) / norm(start)  # ARPACK's stopping test is not scale-free
    if start.size <= 40:  # small enough to form the operator's matrix
        values, vectors = la.eig(np.column_stack([apply(e) / unit for e in np.eye(start.size)]))
    else:
        operator = LinearOperator((start.size,) * 2, lambda x: apply(x) / unit, dtype=float)
        width = basis_limit(start.size, 30)
        try:
            values, vectors = eigs(
                operator, 1, which="LR", v0=start, ncv=width, tol=_EIGENVALUE_TOL, maxiter=restarts
            )
        except ArpackError as error:
            raise ConvergenceError(
                f"The eigenvalue that decides stability did not converge to {_EIGENVALUE_TOL:g} "
                f"({error})."
            ) from None
    best = np.argmax(values.real)
    vector = vectors[:, best]
    vector = (vector * np.conj(vector[np.argmax(abs(vector))])).real
    return max(float(values[best].real), 0.0) * unit, vector * np.copysign(1, vector @ start)
