"""The validated matrices of a system."""

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import blake2b
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from .. import _checks
from .._equations.dynamics import Dynamics, Model
from .._equations.factorization import is_singular
from .._equations.matrices import EPS, Array, Matrix, dense, is_identity, symmetrized
from .._errors import InputError

_DENSE_ZEROS = 10**7  # a larger zero D is stored sparse
CHECKED_MASS = 30_000  # states; a larger sparse E is factored, and so checked, on first use
_COVARIANCE_ROUNDING = 100 * EPS


@dataclass(frozen=True, eq=False)
class Matrices:
    """C = None outputs the state, E = None is the identity, and so is covariance = None."""

    A: Matrix
    B: Matrix
    C: Matrix | None
    D: Matrix
    E: Matrix | None
    N: tuple[Matrix, ...]
    covariance: Array | None = None

    @classmethod
    def checked(cls, A: Any, B: Any, C: Any, D: Any, E: Any, N: Any) -> "Matrices":
        """Return copies of the arguments, or raise an error that names the one at fault."""
        A = _checks.square("A", A)
        n = A.shape[0]
        B = _checks.columns("B", B, n)
        if C is not None:
            C = _checks.matrix("C", C, (-1, 1) if n == 1 else (1, -1))
            _checks.require_shape("C", C, (C.shape[0], n), "(one column per state)")
        D = _feedthrough(D, n if C is None else C.shape[0], B.shape[1])
        return cls(A, B, C, D, mass_matrix(E, n), _checks.matrix_list("N", N, A))

    def model(self) -> Model:
        """Return the model with the N as they are, whatever the covariance."""
        C = None if self.C is None or is_identity(self.C) else self.C
        return Model(Dynamics(self.A, self.N, self.E), self.B, C)

    def fingerprint(self) -> str:
        """Return a hash of the state equation that does not depend on how it is stored."""
        digest = blake2b(digest_size=16)
        for M in (self.E, self.A, self.B, self.covariance, *self.N):
            if M is None or (M is not self.A and M is not self.B and is_identity(M)):
                digest.update(b"I")
                continue
            M = sp.csr_array(M, copy=True)
            M.sum_duplicates()
            M.eliminate_zeros()
            for part in (M.shape, M.indptr, M.indices):
                digest.update(np.asarray(part, "<i8").tobytes())
            digest.update(M.data.astype("<f8").tobytes())
        return digest.hexdigest()


def zeros(rows: int, columns: int) -> Matrix:
    shape = (rows, columns)
    return np.zeros(shape) if rows * columns <= _DENSE_ZEROS else sp.csr_array(shape)


def _feedthrough(value: Any, outputs: int, inputs: int) -> Matrix:
    if value is None:
        return zeros(outputs, inputs)
    D = _checks.matrix("D", value, (-1, 1) if inputs == 1 else (1, -1))
    if D.shape == (1, 1) and not D[0, 0]:
        return zeros(outputs, inputs)
    _checks.require_shape("D", D, (outputs, inputs), "(outputs by inputs)")
    return D


def mass_matrix(value: Any, n: int) -> Matrix | None:
    if value is None:
        return None
    E = _checks.matrix("E", value)
    _checks.require_shape("E", E, (n, n), "like A")
    require_invertible(E, thorough=n <= CHECKED_MASS)
    return E


def require_invertible(E: Matrix, thorough: bool = True) -> None:
    if sp.issparse(E) and E.nnz == E.shape[0] and E.diagonal().all():  # lumped: nothing to factor
        return
    if is_singular(E) if thorough else not (E.diagonal().all() or _has_full_pattern(E)):
        raise InputError(
            "E is singular. The mass matrix must be invertible: eliminate the algebraic "
            "equations of a descriptor system first."
        )


def _has_full_pattern(E: Matrix) -> bool:
    return structural_rank(sp.csr_array(E)) == E.shape[0]


def by_input(N: Mapping[Any, Any], labels: list[str]) -> list[Any]:
    """Turn a dict from input index or label to matrix into one entry per input."""
    entries: dict[int, Any] = {}
    for key, value in N.items():
        if key in labels:
            key = labels.index(key)
        elif (
            isinstance(key, bool) or not isinstance(key, Integral) or key not in range(len(labels))
        ):
            raise InputError(
                f"N has the key {key!r}, which is neither an input's index (0 to "
                f"{len(labels) - 1}) nor its label ({', '.join(labels[:10])})."
            )
        if int(key) in entries:
            raise InputError(f"N gives two matrices for input {key}.")
        entries[int(key)] = value
    return [entries.get(i) for i in range(len(labels))]


def covariance_matrix(value: Any, count: int) -> Array | None:
    if value is None:
        return None
    K = dense(_checks.matrix("covariance", value))
    _checks.require_shape("covariance", K, (count, count), "(one row and column per N)")
    sizes = np.sqrt(abs(K.diagonal()))
    if np.any(abs(K - K.T) > _COVARIANCE_ROUNDING * np.outer(sizes, sizes)):
        raise InputError("covariance must be symmetric.")
    K = symmetrized(K)
    lowest = np.linalg.eigvalsh(_correlation(K)).min(initial=0)
    if lowest < -count * _COVARIANCE_ROUNDING or K[sizes == 0].any():
        raise InputError(
            "covariance must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(K)[0]:.3g}."
        )
    return K


def require_same_noise(first: Array, second: Array) -> None:
    """Refuse two covariances under which systems cannot share their noise. No noise fits any."""
    if not (len(first) and len(second)):
        return
    if len(first) != len(second):
        raise InputError(
            f"The systems share their noise, but have {len(first)} and {len(second)} noises. "
            "For separate noises, use independent(a, b)."
        )
    sizes = np.sqrt(first.diagonal())
    if np.any(abs(first - second) > _COVARIANCE_ROUNDING * np.outer(sizes, sizes)):
        raise InputError(
            "The systems share their noise, but differ in its covariance. For separate noises, "
            "use independent(a, b)."
        )


def covariance_root(K: Array) -> Array:
    """Return a square L with K = LLᵀ, accurate for each noise on its own scale."""
    values, vectors = np.linalg.eigh(_correlation(K))
    roots = np.sqrt(np.where(values > len(K) * EPS, values, 0.0))
    return np.sqrt(K.diagonal())[:, None] * ((vectors * roots) @ vectors.T)


def _correlation(K: Array) -> Array:
    sizes = np.sqrt(abs(K.diagonal()))
    sizes[sizes == 0] = 1.0
    return K / np.outer(sizes, sizes)
