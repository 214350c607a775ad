"""The stochastic bounded real lemma: is a given γ above the H∞ norm?

With the cost E∫ γ²‖u‖² − ‖y‖² dt, a stable system's norm is below γ exactly when H(S) > 0 for some
S, in the notation of `riccati`. Newton's method then converges from any stable loop, and all its
loops are stable (Damm, Benner and Hauth, arXiv:1703.04440). So a run ends either with such an S,
which puts the norm below γ, or with an unstable loop or indefinite W, which puts it above.
Both tests allow for rounding.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._equations.dense.equation import Equation
from .._equations.factorization import is_positive_definite
from .._equations.matrices import Array, dense, norm, symmetrized
from .._equations.model import Model
from .._errors import ConvergenceError
from .riccati import Loop, Riccati

_STEPS = 60  # for one γ: close to the norm, a Newton step only halves the error
_SOLVE_TOL = 1e-4  # of each step's equation, whose residual the next step corrects
_CORRECTIONS = 5  # of any one solution


@dataclass(frozen=True, eq=False)
class Iterate:
    S: Array
    loop: Loop  # stable
    Y: Array  # its `stability_proof`


class Lemma:
    """The test of one γ, for a system in its normal form."""

    def __init__(self, model: Model) -> None:
        output = np.hstack([dense(model.C), model.D])
        self._riccati, self._n = Riccati.of(model, -output.T @ output), model.n
        self._inputs = np.diag(np.arange(output.shape[1]) >= model.n)
        # Each state's residual is judged against the speed of that state.
        self._rates = abs(model.dynamics.A).sum(axis=0) + abs(model.dynamics.A).sum(axis=1)
        self._weights = np.outer(self._rates, self._rates) ** -0.5

    def start(self) -> Iterate:
        """Return the open loop, from which any γ can be tested."""
        S = np.zeros((self._n, self._n))
        if opened := self._if_stable(S, np.zeros((len(self._inputs) - self._n, self._n))):
            return opened
        raise ConvergenceError("The open loop is stable by no more than rounding.")

    def above_norm(self, gamma: float, start: Iterate) -> Iterate | None:
        """Return the last iterate if γ is above the norm, and None if it is not.

        It raises `ConvergenceError` if rounding leaves that open.
        """
        riccati, n, last, setbacks = self._at(gamma), self._n, np.inf, 0
        for _ in range(_STEPS):
            S, rounding = self._cost_from_above(riccati, start)
            H = riccati.H(S)
            if not is_positive_definite(H[n:, n:]):
                return None
            if not (found := self._if_stable(S, riccati.gain(H))):
                return None
            error = self._size(found.loop.closed(H))
            if _is_certificate(riccati, S - 2 * (error + rounding) * found.Y):
                return found
            if error < 2 * rounding or error >= last:
                if self._settles(riccati, found, 3 * rounding):
                    return found
                if (setbacks := setbacks + 1) == _CORRECTIONS:
                    break
            start, last = found, error
        raise ConvergenceError("Rounding errors hide on which side of the norm γ lies.")

    def estimate(self, gamma: float, found: Iterate) -> float:
        """Guess the norm, from an iterate for a γ above it.

        At the norm two solutions meet. Along Z = dS/dγ², and averaged with the loop's Gramian,
        the residual is a parabola. The guess is the γ at which that has a double root.
        """
        riccati, loop, n = self._at(gamma), found.loop, self._n
        energy, H = loop.K.T @ loop.K, riccati.H(found.S)
        Z = loop.equation.estimate(energy, _SOLVE_TOL)
        P = Equation(loop.form.adjoint).estimate(np.diag(self._rates), _SOLVE_TOL)
        change = riccati.growth(Z) + self._inputs
        F = change[n:, :n] - change[n:, n:] @ loop.K
        slope, curvature = np.vdot(P, energy), np.vdot(F @ P, np.linalg.solve(H[n:, n:], F))
        with np.errstate(all="ignore"):
            return np.sqrt(gamma**2 - np.vdot(P, loop.closed(H)) / slope - slope / curvature / 4)

    def _at(self, gamma: float) -> Riccati:
        return replace(self._riccati, M=self._riccati.M + gamma**2 * self._inputs)

    def _size(self, residual: Array) -> float:
        """Return the least t with ±residual ≤ t·diag(rates)."""
        return float(abs(np.linalg.eigvalsh(self._weights * residual)).max())

    def _cost_from_above(self, riccati: Riccati, start: Iterate) -> tuple[Array, float]:
        """Return the loop's cost or a little more, and the size of its residual's rounding.

        Only from an S that is at least the cost does a failure of the next step prove anything.
        """
        S, loop = start.S, start.loop
        residual = loop.closed(riccati.H(S))
        for _ in range(_CORRECTIONS):
            S = S + loop.cost(residual, _SOLVE_TOL)
            residual = loop.closed(riccati.H(S))
            error, rounding = self._size(residual), self._size(loop.closed(riccati.rounding(S)))
            if error < rounding or error * norm(start.Y) < 0.1 * norm(S - start.S):
                break
        return S + (error + rounding) * start.Y, rounding

    def _settles(self, riccati: Riccati, found: Iterate, margin: float) -> bool:
        """Look for a certificate near a solution, by aiming at the residual margin·diag(rates).

        Where the gain is flat, the equation is too curved for one step along Y to give that.
        """
        S, n = found.S, self._n
        for _ in range(_CORRECTIONS):
            H = riccati.H(S)
            if not is_positive_definite(H[n:, n:]):
                break
            residual = symmetrized(H[:n, :n] - H[:n, n:] @ riccati.gain(H))
            S = S + found.loop.cost(residual - margin * np.diag(self._rates), _SOLVE_TOL)
            if _is_certificate(riccati, S):
                return True
        return False

    def _if_stable(self, S: Array, K: Array) -> Iterate | None:
        loop = self._riccati.loop(K)
        Y = loop.stability_proof(self._rates)
        return None if Y is None else Iterate(S, loop, Y)


def _is_certificate(riccati: Riccati, S: Array) -> bool:
    """Tell whether H(S) > 0 by more than its own rounding, which is all the margin there is."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(riccati.H(S) - riccati.rounding(S))).all())
    except np.linalg.LinAlgError:
        return False
