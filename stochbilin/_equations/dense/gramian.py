"""Dense Gramians and their factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..._errors import StochbilinError
from ..matrices import EPS, Array, Matrix, dense, norm, power_of_two, sandwich, symmetrized
from .equation import DEFAULT_TOL, Equation
from .schur import SchurForm
from .triangular import triangular_gramian_factor


@dataclass(frozen=True, eq=False)
class Gramian:
    """A semidefinite matrix, accurate relative to its norm when the states are x / scale."""

    matrix: Array
    scale: Array
    known_factor: Array | None = None

    @cached_property
    def factor(self) -> Array:
        """Z with ZZᵀ equal to the matrix, and no columns for what rounding hides."""
        if self.known_factor is not None:
            return self.known_factor
        in_units = self.matrix / np.outer(self.scale, self.scale)
        return self.scale[:, None] * semidefinite_factor(in_units)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The nonzero eigenvalues, descending, and their orthonormal eigenvectors."""
        if self.factor.size == 0:
            return np.zeros(0), np.zeros((len(self.factor), 0))
        # Sorted rows and pivoted columns keep each state accurate in its own units.
        order = np.argsort(-abs(self.factor).max(axis=1), kind="stable")
        Q, R, _ = la.qr(self.factor[order], mode="economic", pivoting=True)
        U, sizes, _ = la.svd(R, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(sizes > 10 * len(Q) * EPS * sizes[0])
        return sizes[:rank] ** 2, (Q @ U[:, :rank])[np.argsort(order)]

    @property
    def eigenvalues(self) -> Array:
        return self._spectrum[0]

    def eigenvectors(self, count: int) -> Array:
        return self._spectrum[1][:, :count].copy()

    def mapped(self, M: Matrix | None) -> "Gramian":
        """Return the Gramian of the state M x."""
        if M is None:
            return self
        matrix = symmetrized(sandwich(M, self.matrix, M))
        return Gramian(matrix, np.ones(len(matrix)), M @ self.factor)


def semidefinite_factor(X: Array) -> Array:
    """Return Z with ZZᵀ = X, largest columns first. Negative eigenvalues show X's noise level."""
    values, vectors = np.linalg.eigh(X)
    noise = max(-2 * values.min(initial=0), 2 * EPS * values.max(initial=0))
    kept = np.flatnonzero(values > noise)[::-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def solve_gramian(
    form: SchurForm, B: Matrix, tol: float | None = None, whole_substeps: bool = False
) -> Gramian:
    """Solve 𝓛(P) + BBᵀ = 0 for a stable system."""
    F = dense(B @ B.T)
    equation = Equation(form, whole_substeps=whole_substeps)
    U = None if form.dynamics.noisy else triangular_gramian_factor(form.T, form.into @ dense(B))
    if U is not None:  # without noise, the factor comes directly
        Z = form.S @ U
        P = Z @ Z.T
        floor = 0.0 if tol else len(P) * norm(equation.rounding(P, F))
        if norm(equation.residual(P, F)) <= max((tol or DEFAULT_TOL) * norm(F), floor):
            return Gramian(P, component_scale(form, P), Z)
    form, P = in_even_units(
        form,
        equation.solve(F, tol),
        lambda form: Equation(form, whole_substeps=whole_substeps).solve(F, tol),
    )
    return Gramian(P, form.scale)


def in_even_units(
    form: SchurForm, P: Array, solve: Callable[[SchurForm], Array]
) -> tuple[SchurForm, Array]:
    """Solve for the Gramian P again until it is of one size on all components of the form."""
    for _ in range(3):
        scale = component_scale(form, P)
        if scale is form.scale:
            break
        rescaled = SchurForm.of(form.dynamics, scale)
        try:
            X = solve(rescaled)
        except StochbilinError:
            break
        values = np.linalg.eigvalsh(X / np.outer(scale, scale))
        if values[0] < -1e-9 * values[-1]:  # a component held nothing but rounding errors
            break
        form, P = rescaled, X
    return form, P


def component_scale(form: SchurForm, P: Array) -> Array:
    """Return units in which P is of one size on all components; `form.scale` if it is already.

    Balancing cannot relate the units of components that do not drive one another both ways.
    A component in small units would then drown in the errors of the others.
    """
    components = form.dynamics.components
    sizes = np.zeros(components.max(initial=0) + 1)
    np.maximum.at(sizes, components, np.sqrt(abs(P.diagonal())) / form.scale)
    seen = sizes[sizes > 0]
    if seen.size == 0 or seen.max() < 100 * seen.min():  # even enough
        return form.scale
    sizes = np.where(sizes > 0, sizes, seen.min()) / seen.max()
    return form.scale * power_of_two(np.maximum(sizes, EPS**4))[components]
