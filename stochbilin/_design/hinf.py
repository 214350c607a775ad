"""The H∞ norm, by the stochastic bounded real lemma.

With the cost E∫ γ²‖u‖² − ‖y‖² dt, a stable system's norm is below γ exactly when H(S) > 0 for some
S, in the notation of `riccati`. Newton's method then converges from any stable loop, and all its
loops are stable (Damm, Benner and Hauth, arXiv:1703.04440). So a run ends either with such an S,
which puts the norm below γ, or with an unstable loop or indefinite W, which puts it above.
Both tests allow for rounding, and the search narrows the interval that they leave.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._equations.dense import stability
from .._equations.dense.equation import Equation
from .._equations.factorization import is_positive_definite
from .._equations.matrices import Array, dense, norm
from .._equations.model import Model
from .._errors import ConvergenceError
from .normal_form import normal_form
from .riccati import Loop, Riccati

_STEPS = 60  # for one γ: close to the norm, a Newton step only halves the error
_TRIALS = 200  # values of γ
_SOLVE_TOL = 1e-4  # of each step's equation, whose residual the next step corrects


@dataclass(frozen=True, eq=False)
class _Iterate:
    S: Array
    loop: Loop  # stable
    Y: Array  # the loop's cost of the weights `rates`, or up to half as much again


class _Lemma:
    """The test of one γ, for a system in its normal form."""

    def __init__(self, model: Model) -> None:
        output = np.hstack([model.C, model.D])
        self._riccati, self._n = Riccati.of(model, -output.T @ output), model.n
        self._inputs = np.diag(np.arange(output.shape[1]) >= model.n)
        # Each state's residual is judged against the speed of that state.
        self._rates = abs(model.dynamics.A).sum(axis=0) + abs(model.dynamics.A).sum(axis=1)
        self._weights = np.outer(self._rates, self._rates) ** -0.5

    def _at(self, gamma: float) -> Riccati:
        return replace(self._riccati, M=self._riccati.M + gamma**2 * self._inputs)

    def start(self) -> _Iterate:
        loop = self._riccati.loop(np.zeros((len(self._inputs) - self._n, self._n)))
        if (Y := self._stability_proof(loop)) is None:
            raise ConvergenceError("The open loop is stable by no more than rounding.")
        return _Iterate(np.zeros_like(Y), loop, Y)

    def above_norm(self, gamma: float, start: _Iterate) -> _Iterate | None:
        """Return the last iterate if γ is above the norm, and None if it is not.

        It raises `ConvergenceError` if rounding leaves that open.
        """
        riccati, n, S, loop = self._at(gamma), self._n, start.S, start.loop
        Y: Array | None = start.Y
        residual = loop.closed(riccati.H(S))
        for _ in range(_STEPS):
            S = S + loop.equation.solve(residual, _SOLVE_TOL)
            # Only from an S that is at least the loop's cost does a failure prove anything.
            rounding = self._size(loop.closed(riccati.rounding(S)))
            S = S + (self._size(loop.closed(riccati.H(S))) + rounding) * Y
            H = riccati.H(S)
            if not is_positive_definite(H[n:, n:]):
                return None
            loop = riccati.loop(riccati.gain(H))
            if (Y := self._stability_proof(loop)) is None:
                return None
            residual = loop.closed(H)
            below = S - 2 * (self._size(residual) + rounding) * Y
            if is_positive_definite(riccati.H(below) - riccati.rounding(below)):
                return _Iterate(S, loop, Y)
            if self._size(residual) < 2 * rounding:
                break
        raise ConvergenceError("Rounding errors hide on which side of the norm γ lies.")

    def _size(self, residual: Array) -> float:
        """Return the least t with ±residual ≤ t·diag(rates)."""
        return float(abs(np.linalg.eigvalsh(self._weights * residual)).max())

    def _stability_proof(self, loop: Loop) -> Array | None:
        """Return Y > 0 with 𝓛*(Y) ≤ −diag(rates), or None if the loop is unstable."""
        if loop.form.rightmost > stability.ZERO_RATE * loop.form.size:
            return None
        source, Y = np.diag(self._rates), np.zeros((self._n,) * 2)
        residual = source
        for _ in range(4):
            Y = Y + loop.equation.solve(residual, 0.1 / self._n)
            residual = loop.equation.residual(Y, source)
            if (error := norm(self._weights * residual)) < 0.2:
                return Y / (1 - error) if is_positive_definite(Y) else None
        raise ConvergenceError("The loop is stable or unstable by no more than rounding.")

    def estimate(self, gamma: float, found: _Iterate) -> float:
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


def hinf_norm(model: Model, rtol: float) -> float:
    """Return the norm of a mean-square stable model."""
    direct = float(np.linalg.svd(dense(model.D), compute_uv=False).max(initial=0))
    model, unit = normal_form(model, direct)
    if model.n == 0:
        return direct
    low, high = _enclosure(_Lemma(model), direct / unit, rtol)
    if high <= low * (1 + rtol):
        return float(unit * (low + high) / 2)
    if not high < 1.1 * low:
        raise ConvergenceError(
            "Rounding errors hide the H∞ norm: the system is too close to instability, or its "
            "time scales are too far apart."
        )
    raise ConvergenceError(
        f"The H∞ norm lies between {unit * low:.15g} and {unit * high:.15g}, but rounding errors "
        f"keep it from being found to rtol={rtol:g}. Pass rtol={4 * (high / low - 1):.0e}."
    )


def _enclosure(lemma: _Lemma, low: float, rtol: float) -> tuple[float, float]:
    """Return limits of a norm that is about 1 or more, as close as `rtol` or rounding allows."""
    high, guess, stride = np.inf, np.nan, np.inf
    unclear: list[float] = []
    try:
        best = lemma.start()
    except ConvergenceError:
        return low, high
    for _ in range(_TRIALS):
        if high <= low * (1 + rtol):
            break
        unclear = [gamma for gamma in unclear if low < gamma < high]
        # Stay above the guess, since only a success brings a better start and a better guess.
        gamma = min(guess + max((high - guess) / 20, rtol * guess / 3), high / (1 + 0.9 * rtol))
        if unclear:
            first, last = min(unclear), max(unclear)
            if max(first - low, high - last) <= last - first or last > 2 * first:
                break
            gamma = _middle(low, first) if first - low > high - last else _middle(last, high)
        elif low < gamma < high and high - gamma < stride / 2:
            stride = high - gamma
        else:
            gamma, stride = _middle(low, high), np.inf
        try:
            found = lemma.above_norm(gamma, best)
        except ConvergenceError:
            unclear.append(gamma)
            continue
        if found is None:
            low = gamma
        else:
            high, best, guess = gamma, found, lemma.estimate(gamma, found)
    return low, high


def _middle(low: float, high: float) -> float:
    if high == np.inf:
        return 3 * max(low, 1.0)
    return float(np.sqrt(low * high)) if low else high / 3
