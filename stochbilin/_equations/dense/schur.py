"""A system in the basis that makes its drift triangular."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from ..._errors import InputError
from ..matrices import Array, Matrix, Thin, dense, is_symmetric, is_zero, symmetrized, thin
from ..model import Dynamics
from ..units import balancing_scale
from .modal import ModalSolver, diagonalize

DENSE_LIMIT = 5000  # states; a solve holds some twenty n×n arrays
_MODAL_SIZE = 100  # with fewer states, triangular solves are quick enough
_MODAL_CONDITION = 1e3  # of an eigenvalue: a solve in the modal basis loses up to its square


def require_dense_size(n: int, what: str, advice: str) -> None:
    if n > DENSE_LIMIT:
        raise InputError(
            f"{what} needs dense n×n matrices and is limited to {DENSE_LIMIT} states, "
            f"but the system has {n}. {advice}"
        )


@dataclass(frozen=True, eq=False)
class SchurForm:
    """Dynamics in a basis S with ``into @ A @ S = T`` and ``into @ E @ S = I``.

    T is upper quasi-triangular, or the vector of eigenvalues where it is diagonal (see `modal`).
    `scale` holds the units of the states in which S is well conditioned.
    """

    dynamics: Dynamics
    T: Array
    S: Array
    into: Array
    scale: Array

    @classmethod
    def of(cls, dynamics: Dynamics, scale: Array | None = None) -> "SchurForm":
        """Factor the drift, in the given units or in balanced ones."""
        # Ordered by component, the factorization cannot leak rounding errors between them.
        order = np.argsort(-dynamics.components, kind="stable")
        back, block = np.argsort(order), np.ix_(order, order)
        if scale is None and dynamics.E is not None and dynamics.symmetric:
            E = dense(dynamics.E)
            T, S = la.eigh(dense(dynamics.A)[block], E[block], check_finite=False)
            return cls(dynamics, T, S[back], S[back].T, E.diagonal() ** -0.5)
        explicit = dynamics if dynamics.E is None else dynamics.explicit()
        if scale is None:
            scale = balancing_scale(explicit)
        T, U = triangularize((dense(explicit.A) * (scale / scale[:, None]))[block])
        U = U[back]
        into = dynamics.solve_mass(U / scale[:, None], transposed=True).T
        return cls(dynamics, T, scale[:, None] * U, into, scale)

    @property
    def n(self) -> int:
        return len(self.T)

    @cached_property
    def weights(self) -> Array:
        """The factor by which each equation enters the Schur basis, up to a common one."""
        lengths = np.linalg.norm(self.into, axis=0)
        return lengths / lengths.max(initial=0)

    @cached_property
    def noise(self) -> tuple[Matrix | None, ...]:
        """Each ``into @ N @ S``: None if it is zero, `Thin` if N touches few states."""
        return tuple(self._transformed(N) for N in self.dynamics.N)

    def _transformed(self, N: Matrix) -> Matrix | None:
        factors = thin(N)
        if is_zero(factors.left):
            return None
        if factors.left.shape[1] > 0.4 * self.n:  # too wide to be quicker as two factors
            return self.into @ (N @ self.S)
        # With an orthonormal left factor, the right one has the size of N whatever the units.
        Q, R = np.linalg.qr(self.into @ factors.left)
        return Thin(Q, R @ (factors.right @ self.S))

    @cached_property
    def noiseless(self) -> "SchurForm":
        """The form of the drift alone, whose blocks may be smaller."""
        return SchurForm.of(Dynamics(self.dynamics.A, (), self.dynamics.E))

    @cached_property
    def blocks(self) -> list["SchurForm"]:
        """The forms of the diagonal blocks, or none if there is only one. They decide stability."""
        dynamics, labels = self.dynamics, self.dynamics.components
        if not labels.any():
            return []
        places = [np.ix_(*[np.flatnonzero(labels == label)] * 2) for label in np.unique(labels)]
        matrices = map(dense, (dynamics.A, dynamics.mass, *dynamics.N))  # one at a time
        parts = zip(*([M[place] for place in places] for M in matrices), strict=True)
        return [
            SchurForm.of(Dynamics(A, _fewest(N), None if dynamics.E is None else E))
            for A, E, *N in parts
        ]

    @property
    def rightmost(self) -> float:
        """The largest real part of an eigenvalue of the drift."""
        return float((self.T if self.T.ndim == 1 else self.T.diagonal()).real.max(initial=-np.inf))

    @cached_property
    def size(self) -> float:
        """A norm of the drift: the scale on which its eigenvalues carry rounding errors."""
        return float(abs(self.T if self.T.ndim == 1 else abs(self.T).sum(axis=1)).max(initial=0))

    @cached_property
    def modal(self) -> "SchurForm":
        """The `diagonalized` form, where finding it pays for a single equation."""
        return self.diagonalized if self.n >= _MODAL_SIZE and self.dynamics.noisy else self

    @cached_property
    def diagonalized(self) -> "SchurForm":
        """The form in a basis of eigenvectors, if that is well conditioned; otherwise this one."""
        if self.T.ndim == 1:
            return self
        try:
            values, V = diagonalize(self.T)
            W = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return self
        if not abs(W).max() < _MODAL_CONDITION:
            return self
        return SchurForm(self.dynamics, values, self.S @ V, W @ self.into, self.scale)

    @cached_property
    def modal_solver(self) -> ModalSolver:
        """The noiseless Lyapunov solver of a form whose T is diagonal."""
        return ModalSolver(self.T, self.T)

    @cached_property
    def adjoint(self) -> "SchurForm":
        """The form of the transposed system. Reversing the basis keeps T upper triangular."""
        T, S, into = np.flip(self.T.T), self.into.T[:, ::-1], self.S.T[::-1]
        scale = np.linalg.norm(S, axis=1)
        return SchurForm(self.dynamics.transposed(), T.copy(), S.copy(), into.copy(), scale)


def _fewest(noises: list[Array]) -> tuple[Array, ...]:
    """Mix the noises into no more than one has entries, which keeps Σ NᵢXNᵢᵀ."""
    if not noises or len(noises) <= noises[0].size:
        return tuple(noises)
    R: Any = np.linalg.qr(np.reshape(noises, (len(noises), -1)), mode="r")
    return tuple(R.reshape(-1, *noises[0].shape))


def triangularize(A: Array) -> tuple[Array, Array]:
    """Return T and an orthogonal U with A = U T Uᵀ; T is a vector if A is symmetric."""
    if is_symmetric(A):
        return np.linalg.eigh(symmetrized(A))
    return la.schur(A, check_finite=False)
