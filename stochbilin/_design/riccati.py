"""The Riccati equation of a quadratic cost, and the parts of Newton's method for it.

For the cost E∫ [x; u]ᵀ M [x; u] dt and a symmetric S, let

    H(S) = M + [[AᵀS + SA, SB], [BᵀS, 0]] + Σ [Nᵢ, Nuᵢ]ᵀ S [Nᵢ, Nuᵢ] = [[·, Fᵀ], [F, W]].

The gain K = W⁻¹F minimises the residual [I; −K]ᵀ H(S) [I; −K], and the equation asks that this
be zero. For a fixed K it is a Lyapunov equation, whose solution is the cost of u = −Kx. Newton's
method alternates between the two.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._equations.dense.equation import Equation
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import ZERO_RATE
from .._equations.factorization import is_positive_definite
from .._equations.matrices import EPS, Array, dense, norm, symmetrized
from .._equations.model import Dynamics, Model
from .._errors import ConvergenceError


@dataclass(frozen=True, eq=False)
class Loop:
    """The plant under u = −Kx."""

    K: Array
    form: SchurForm  # of the transposed system, whose Lyapunov equation gives costs

    @cached_property
    def equation(self) -> Equation:
        return Equation(self.form)

    def cost(self, F: Array, tol: float) -> Array:
        """Solve 𝓛*(X) + F = 0 to `tol`, or as well as rounding allows. The caller judges X."""
        with suppress(ConvergenceError):
            return self.equation.solve(F, tol)
        X = self.equation.estimate(F, tol)
        if not np.isfinite(X).all():
            raise ConvergenceError("The cost of the loop overflows. Change the units.")
        return X

    def stability_proof(self, rates: Array) -> Array | None:
        """Return Y > 0 with 𝓛*(Y) between −1.5 and −1 times diag(rates), or None if unstable.

        It raises `ConvergenceError` if rounding leaves that open.
        """
        if self.form.rightmost > ZERO_RATE * self.form.size:
            return None
        source, weights = np.diag(rates), np.outer(rates, rates) ** -0.5
        Y, residual = np.zeros_like(source), source
        for _ in range(4):
            Y = Y + self.cost(residual, 0.1 / len(rates))
            residual = self.equation.residual(Y, source)
            if (error := norm(weights * residual)) < 0.2:
                return Y / (1 - error) if is_positive_definite(Y) else None
        raise ConvergenceError("The loop is stable or unstable by no more than rounding.")

    def closed(self, H: Array) -> Array:
        """Return [I; −K]ᵀ H [I; −K]."""
        n = self.form.n
        right = H[:, :n] - H[:, n:] @ self.K
        return symmetrized(right[:n] - self.K.T @ right[n:])


@dataclass(frozen=True, eq=False)
class Riccati:
    drift: Array  # [A, B]
    noise: tuple[Array, ...]  # each [Nᵢ, Nuᵢ]
    M: Array

    @classmethod
    def of(cls, model: Model, M: Array) -> "Riccati":
        """Take a model with independent noises and no mass matrix."""
        count = max(len(model.dynamics.N), len(model.Nu))
        pairs = zip(model.dynamics.padded(count).N, model.input_noise(count), strict=True)
        drift, *noise = (
            np.hstack([dense(N), dense(Nu)]) for N, Nu in [(model.dynamics.A, model.B), *pairs]
        )
        return cls(drift, tuple(Z for Z in noise if Z.any()), M)

    @property
    def n(self) -> int:
        return len(self.drift)

    def noise_scaled(self, factor: float) -> "Riccati":
        return replace(self, noise=tuple(factor * Z for Z in self.noise))

    def growth(self, S: Array) -> Array:
        """Return H(S) − M: the rate at which E xᵀSx grows, as a form in [x; u]."""
        half = sum((Z.T @ (S / 2 @ Z) for Z in self.noise), np.zeros(self.M.shape))
        half[: self.n] += S @ self.drift
        return half + half.T

    def H(self, S: Array) -> Array:
        return self.M + self.growth(S)

    def rounding(self, S: Array) -> Array:
        """Return a diagonal matrix above the rounding errors of H(S)."""
        sizes = Riccati(abs(self.drift), tuple(map(abs, self.noise)), abs(self.M)).H(abs(S))
        return np.diag(EPS * sizes.sum(axis=1))

    def gain(self, H: Array) -> Array:
        """Return W⁻¹F. It raises `LinAlgError` unless W is positive definite."""
        n = self.n
        return la.cho_solve((np.linalg.cholesky(H[n:, n:]), True), H[n:, :n], check_finite=False)

    def loop(self, K: Array) -> Loop:
        n = self.n
        A, *N = ((Z[:, :n] - Z[:, n:] @ K).T for Z in (self.drift, *self.noise))
        return Loop(K, SchurForm.of(Dynamics(A, tuple(N))))
