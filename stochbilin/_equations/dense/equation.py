"""The dense solver for A₁XE₂ᵀ + E₁XA₂ᵀ + Σ N₁ᵢXN₂ᵢᵀ + F = 0.

In the Schur bases, let K solve the equation without its noise term Π(X). Then X = K(F + Π(X)),
and GMRES finds Π(X). Iterative refinement in the original basis confirms the result.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import ConvergenceError, InputError
from ..krylov import perron_pair, solve_fixed_point
from ..matrices import EPS, Array, Matrix, Thin, largest, norm, sandwich, symmetrized
from ..model import Dynamics
from .modal import ModalSolver, as_matrix, drift_product
from .schur import SchurForm
from .triangular import solve_triangular_lyapunov, solve_triangular_sylvester

DEFAULT_TOL = 1e-12  # for the relative residual
_RESTARTS = 30  # ends a GMRES that keeps gaining, but slowly
_SINGLE_SIZE = 300  # states, from which single precision pays
_SINGLE_TOL = 3e-3  # what it is asked for at a time; a basis of eigenvectors costs the other digits
_POLISH_TOL = 1e-3  # the loosest solve that is of use: each refinement asks for at least this
_FLOOR_ROUNDINGS = 50  # a residual within this many rounding errors of its terms is at its floor
_ACCEPTED_ERROR = 1e-7  # at that floor: the largest relative change from one more refinement


class SchurOperator:
    """The equation's operator, less `shift` times the identity, in the Schur bases.

    Without `right` it is the Lyapunov operator, and acts on symmetric matrices.
    """

    def __init__(
        self,
        left: SchurForm,
        right: SchurForm | None = None,
        shift: float = 0.0,
        whole_substeps: bool = False,
    ) -> None:
        self.symmetric = right is None
        right = right or left
        self.shape = (left.n, right.n)
        self._left, self._whole_substeps = left, whole_substeps
        self._T1, self._T2 = (_shifted(form.T, shift / 2) for form in (left, right))
        pairs = zip(left.noise, right.noise, strict=False)  # a missing N is zero
        self._terms: list[tuple[Matrix, ...]] = [
            (*_factors(N1), *_factors(N2)) for N1, N2 in pairs if N1 is not None and N2 is not None
        ]
        # Π(X) = Σ L₁ (R₁XR₂ᵀ) L₂ᵀ. Where the cores R₁XR₂ᵀ are small, GMRES works on them.
        self._cores = [(L1.shape[1], L2.shape[1]) for L1, _, L2, _ in self._terms]
        self._on_cores = sum(a * b for a, b in self._cores) < left.n * right.n / 2

    @cached_property
    def _modal_solver(self) -> ModalSolver:
        if self._T1 is self._T2 is self._left.T:
            return self._left.modal_solver
        return ModalSolver(self._T1, self._T2)

    def substep(self, F: Array) -> Array:
        """Return K(F)."""
        T1, T2 = self._T1, self._T2
        if self.symmetric and self._whole_substeps:
            return solve_triangular_lyapunov(as_matrix(T1), F, whole=True)
        if T1.ndim == T2.ndim == 1:
            return self._modal_solver(F)
        if self.symmetric:
            return solve_triangular_lyapunov(T1, F)
        return solve_triangular_sylvester(T1, T2, F)

    def noise_term(self, X: Array) -> Array:
        """Return Π(X)."""
        return self._expand(self._compress(X))

    def apply(self, X: Array) -> Array:
        first = drift_product(self._T1, X)
        second = first.T if self.symmetric else drift_product(self._T2, X.T).T
        return first + second + self.noise_term(X)

    def _compress(self, X: Array) -> Array:
        cores = [sandwich(R1, X, R2) for _, R1, _, R2 in self._terms]
        if not self._on_cores:
            return self._assemble(cores).ravel()
        return np.concatenate([np.zeros(0), *(core.ravel() for core in cores)])

    def _expand(self, vector: Array) -> Array:
        if not self._on_cores:
            return vector.reshape(self.shape)
        pieces = np.split(vector, np.cumsum([a * b for a, b in self._cores]))
        cores = [piece.reshape(shape) for piece, shape in zip(pieces, self._cores, strict=False)]
        return self._assemble([symmetrized(core) for core in cores] if self.symmetric else cores)

    def _assemble(self, cores: list[Array]) -> Array:
        if not cores:
            return np.zeros(self.shape)
        mirrored = self.symmetric and not self._on_cores
        pairs = ((L1 @ core, L2) for (L1, _, L2, _), core in zip(self._terms, cores, strict=True))
        first, *others = (_symmetric_product(X, Y) if mirrored else X @ Y.T for X, Y in pairs)
        return sum(others, first)

    def _feed_back(self, vector: Array) -> Array:
        return self._compress(self.substep(self._expand(vector)))

    def solve(self, F: Array, tol: float, restarts: int = _RESTARTS) -> Array:
        """Aim at the relative residual `tol`. The caller checks what was reached."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            X = self.substep(F)
            if not self._terms or X.size == 0:
                return X
            first = self._compress(X)
            effect = norm(self._expand(first))
            if not effect > 0:
                return X
            # A residual of the cores stands for one of Π, at roughly the ratio seen here.
            relative = tol * norm(F) / effect * (0.1 if self._on_cores else 1.0)
            if relative >= 1:
                return X
            target = max(relative, 2 * EPS) * norm(first)
            return self.substep(F + self._expand(self._fixed_point(first, target, restarts)))

    def _fixed_point(self, b: Array, target: float, restarts: int) -> Array:
        """Solve x = Π(K(x)) + b: a few digits at a time in single precision, while that works."""
        x, residual = np.zeros_like(b), b
        while self._single is not None and target < (length := norm(residual)):
            aim, unit = max(target / length, _SINGLE_TOL), (residual / length).astype(np.float32)
            step = length * solve_fixed_point(self._single._feed_back, unit, aim, 1).astype(float)
            if aim > _SINGLE_TOL:
                return x + step
            left = residual + self._feed_back(step) - step
            if not norm(left) < 2 * aim * length:
                break
            x, residual = x + step, left
        return x + solve_fixed_point(self._feed_back, residual, target, restarts)

    @cached_property
    def _single(self) -> "SchurOperator | None":
        """This operator in single precision, if matrix products take most of its time."""
        diagonal = self._T1.ndim == self._T2.ndim == 1 and not self._whole_substeps
        if min(self.shape) < _SINGLE_SIZE or self._on_cores or not diagonal:
            return None
        if not 1e-12 < largest(self._T1) + largest(self._T2) < 1e12:  # its range is narrow
            return None
        single = copy(self)
        single._modal_solver = self._modal_solver.single()
        single._terms = [
            tuple(M if M is None else M.astype(np.float32) for M in term) for term in self._terms
        ]
        return single

    def coupling(self, restarts: int = 200) -> tuple[float, Array]:
        """Return the spectral radius of K∘Π and its semidefinite eigenvector."""
        if not self._terms:
            return 0.0, np.zeros(self.shape)
        start = self._compress(np.eye(self.shape[0]))
        radius, vector = perron_pair(self._feed_back, start, restarts)
        return radius, self.substep(self._expand(vector))


def _shifted(T: Array, shift: float) -> Array:
    return T if shift == 0 else T - shift * (1 if T.ndim == 1 else np.eye(len(T)))


def _factors(N: Matrix) -> tuple[Array, Array | None]:
    return (N.left, N.right) if isinstance(N, Thin) else (N, None)


def _symmetric_product(X: Array, Y: Array) -> Array:
    """Return XYᵀ, known to be symmetric, from its upper block triangle.

    The result is exactly symmetric: GMRES would amplify any antisymmetric rounding error.
    """
    n, block = len(X), 128
    if min(X.shape) <= block:
        return symmetrized(X @ Y.T)
    result = np.empty((n, n), X.dtype)
    for start in range(0, n, block):
        stop = start + block
        np.matmul(X[start:stop], Y[start:].T, out=result[start:stop, start:])
        result[start:stop, start:stop] = symmetrized(result[start:stop, start:stop])
        result[stop:, start:stop] = result[start:stop, stop:].T
    return result


def apply_operator(left: Dynamics, right: Dynamics | None, X: Array) -> Array:
    """Return the left side of the equation without F. With `right` None, X is symmetric."""
    other = right or left
    first = sandwich(left.A, X, other.E)
    total = first + (first.T if right is None else sandwich(left.E, X, right.A))
    for N1, N2 in zip(left.N, other.N, strict=False):
        total += sandwich(N1, X, N2)
    return total


def magnitudes(dynamics: Dynamics) -> Dynamics:
    """Return the system of absolute entries, whose operator bounds rounding errors."""
    E = None if dynamics.E is None else abs(dynamics.E)
    return Dynamics(abs(dynamics.A), tuple(abs(N) for N in dynamics.N), E)


def missed_tolerance(
    solver: str, reached: float, target: float, is_default_met: bool = False
) -> ConvergenceError:
    """Return the error. It advises a larger tolerance only if that would give a useful result."""
    advice = ": leave out solver_tol" if is_default_met else ""
    advice = ": pass a larger solver_tol" if reached < _POLISH_TOL else advice
    return ConvergenceError(
        f"The {solver} solver reached a relative residual of {reached:.2g}, not {target:g}. "
        f"The equation is singular or too ill-conditioned for that{advice}."
    )


@dataclass(frozen=True, eq=False)
class Solution:
    X: Array
    residual: Array
    rounding: Array  # the size of one rounding error in each entry of the residual
    correction: Array  # the last refinement step, which overestimates X's error


class Equation:
    """The equation in the original bases. Without `right` it is a Lyapunov equation."""

    def __init__(
        self, left: SchurForm, right: SchurForm | None = None, whole_substeps: bool = False
    ) -> None:
        self._given = left, right
        if not whole_substeps and left.modal.T.ndim == (right or left).modal.T.ndim == 1:
            left, right = left.modal, right and right.modal
        self._use(left, right, whole_substeps)

    def _use(self, left: SchurForm, right: SchurForm | None, whole_substeps: bool = False) -> None:
        self._left, self._right = left, right
        self._modal = (left, right) != self._given
        self._operator = SchurOperator(left, right, whole_substeps=whole_substeps)

    def residual(self, X: Array, F: Array) -> Array:
        right = None if self._right is None else self._right.dynamics
        return apply_operator(self._left.dynamics, right, X) + F

    def rounding(self, X: Array, F: Array) -> Array:
        """Return the size of one rounding error in each entry of the residual."""
        right = None if self._right is None else magnitudes(self._right.dynamics)
        return EPS * (apply_operator(magnitudes(self._left.dynamics), right, abs(X)) + abs(F))

    def estimate(self, F: Array, tol: float, restarts: int = _RESTARTS) -> Array:
        """Return an unchecked solution."""
        left, right = self._left, self._right or self._left
        if self._modal:  # one solve in a basis of eigenvectors can be asked for no more
            tol, restarts = max(tol, 3e-7), min(restarts, 2)
        F = sandwich(left.into, F, right.into)
        X = self._operator.solve(symmetrized(F) if self._right is None else F, tol, restarts)
        X = sandwich(left.S, X, right.S)
        return symmetrized(X) if self._right is None else X

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, F: Array, tol: float | None = None) -> Array:
        """Solve to the relative Frobenius residual `tol`, or raise `ConvergenceError`.

        Without `tol` the target is `DEFAULT_TOL`, or the rounding floor where that is higher.
        """
        X, target = np.zeros(F.shape), tol or DEFAULT_TOL
        if not F.any():
            return X
        if not norm(F) < np.inf:
            raise InputError("The equation's right side overflows. Change the units.")
        residual, reached = F, 1.0
        for step in range(6):  # iterative refinement
            if reached <= target:
                break
            X = X + self.estimate(residual, min(0.5 * target / reached, _POLISH_TOL))
            residual = self.residual(X, F)
            previous, reached = reached, self._relative(residual, F)
            # In uneven units, the residual of a good first solution can be larger than F.
            if not reached < (previous / 2 if step else np.inf):
                break
        if not (reached <= target or (tol is None and self._at_floor(X, F, residual, reached))):
            if self._modal:  # the orthogonal basis is slower, but loses no digits
                self._use(*self._given)
                return self.solve(F, tol)
            raise missed_tolerance("dense", np.fmin(reached, 1), target)  # X = 0 reaches 1
        return X

    def polished(self, F: Array) -> Solution:
        """Solve, and refine once more, which makes small entries accurate on their own scale."""
        X = self.solve(F)
        correction = self.estimate(self.residual(X, F), _POLISH_TOL)
        X = X + correction
        return Solution(X, self.residual(X, F), self.rounding(X, F), correction)

    def _relative(self, residual: Array, F: Array) -> float:
        """Return the relative norm in the given or in balanced units, whichever is larger.

        In the given units alone, the equations of states in small units would go unchecked.
        """
        left, right = self._given
        weights = np.outer(left.weights, (right or left).weights)
        return max(norm(residual) / norm(F), norm(weights * residual) / (norm(weights * F) or 1))

    def _at_floor(self, X: Array, F: Array, residual: Array, reached: float) -> bool:
        """Tell whether only rounding is left in the residual, and X is accurate despite it."""
        floor = _FLOOR_ROUNDINGS * self._relative(self.rounding(X, F), F)
        if not reached <= floor < np.inf:
            return False
        units = np.outer(self._left.scale, (self._right or self._left).scale)
        change = self.estimate(residual, _POLISH_TOL)
        return norm(change / units) <= _ACCEPTED_ERROR * norm(X / units)
