"""Mean-square stability of dense systems.

A system is stable when A is Hurwitz and the coupling, the spectral radius of
X ↦ −(A· + ·Aᵀ)⁻¹ Σ NᵢXNᵢᵀ, is below 1. Each question is put to the diagonal blocks of the
system's block triangular form, so that each block is judged on its own scale.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..._errors import ConvergenceError, NotStableError
from ..factorization import is_positive_definite
from ..matrices import EPS, Array, dense, norm, symmetrized, times
from ..model import Dynamics
from .davidson import proposed_rate
from .equation import SchurOperator
from .schur import SchurForm

ZERO_RATE = 100 * EPS  # of the drift's norm: a smaller rate of growth or decay is rounding
_ZERO_MARGIN = 1e-11  # a coupling this close to 1 is marginal
_BRACKET = 1e-6  # the relative width at which a bisection gives its upper end as the coupling


def diagonal_forms(form: SchurForm) -> list[SchurForm]:
    return form.blocks or [form] * bool(form.n)


def is_hurwitz(form: SchurForm) -> bool:
    if form.rightmost < -ZERO_RATE * form.size:
        return True
    blocks = diagonal_forms(form.noiseless if form.dynamics.N else form)
    return all(block.rightmost < -ZERO_RATE * block.size for block in blocks)


def is_stable(form: SchurForm) -> bool:
    """Tell whether the system is asymptotically stable by more than rounding."""
    if not is_hurwitz(form):
        return False
    if not form.dynamics.noisy or _has_certificate(form):
        return True
    return all(is_weak(_Coupling(block).at()) for block in diagonal_forms(form))


def is_weak(coupling: float) -> bool:
    """Tell whether a coupling is below 1 by more than rounding."""
    return coupling < 1 - _ZERO_MARGIN


def _has_certificate(form: SchurForm) -> bool:
    """Look for X > 0 with 𝓛(X) < 0, which proves stability, by solving 𝓛(X) = −I roughly."""
    operator = SchurOperator(form.modal)
    X, unit = np.zeros(operator.shape), np.eye(form.n)
    if form.modal is not form:  # the identity of the orthogonal basis takes fewer steps
        turn = form.modal.into @ times(form.dynamics.E, form.S)
        unit = turn @ turn.T
    residual = unit
    for tol in (0.2, 0.5 / np.sqrt(form.n), 1e-5):  # the first often suffices
        X += symmetrized(operator.solve(residual, tol * norm(unit) / norm(residual), restarts=1))
        if not norm(X) * form.size < 0.1 / _ZERO_MARGIN:
            return False
        image = symmetrized(operator.apply(X))
        if is_positive_definite(-image):
            return is_positive_definite(X)
        residual = image + unit
    return False


def coupling(form: SchurForm) -> float:
    """Return the coupling of a system whose drift is Hurwitz."""
    return max((_Coupling(block).at() for block in diagonal_forms(form)), default=0.0)


@dataclass
class _Coupling:
    """The coupling of 𝓛 − shift, also where it is too ill-conditioned for the eigensolver.

    That happens when its eigenvector is nearly singular, as under convection. Bisection then
    encloses it. Each certificate X > 0 on the way is closer to that eigenvector, and `form` moves
    to the basis in which X = I. There the eigensolver usually succeeds.
    """

    form: SchurForm

    def at(self, shift: float = 0.0) -> float:
        with suppress(ConvergenceError):
            return SchurOperator(self.form, shift=shift).coupling()[0]
        operator, retried = SchurOperator(self.form, shift=shift), False
        low, high = 0.0, 2 * norm(operator.substep(operator.noise_term(np.eye(self.form.n))))
        trial = high / 2
        for _ in range(100):
            X = self._certificate(trial, shift)
            if X is None:  # a step towards the upper end improves the basis
                trial = (trial + high) / 2
                continue
            if is_positive_definite(X):
                high = trial
                self._change_basis(X)
            else:
                low = trial
            if high - low <= _BRACKET * high:
                return high
            if high - low <= 0.003 * high and not retried:
                retried = True
                with suppress(ConvergenceError):
                    found = SchurOperator(self.form, shift=shift).coupling()[0]
                    if low <= found <= high:
                        return found
            trial = (low + high) / 2
        raise ConvergenceError(
            f"The eigenvalue that decides stability is too ill-conditioned: the coupling lies "
            f"between {low:.7g} and {high:.7g}."
        )

    def _certificate(self, trial: float, shift: float) -> Array | None:
        """Look for X with 𝓛(X) < 0 for N/√trial. It is definite exactly if the coupling is less."""
        form = replace(self.form, dynamics=self.form.dynamics.noise_scaled(trial**-0.5))
        operator = SchurOperator(form, shift=shift)
        X = symmetrized(operator.solve(np.eye(form.n), 0.5 / np.sqrt(form.n), restarts=2))
        is_resolved = norm(X) * (form.size + abs(shift)) < 0.1 / _ZERO_MARGIN
        return X if is_resolved and is_positive_definite(-symmetrized(operator.apply(X))) else None

    def _change_basis(self, X: Array) -> None:
        form, L = self.form, np.linalg.cholesky(X)
        matrices = (form.dynamics.A, *form.dynamics.N)
        A, *N = (np.linalg.solve(L, form.into @ (M @ form.S) @ L) for M in matrices)
        self.form = SchurForm.of(Dynamics(A, tuple(N)), np.ones(form.n))


def abscissa(form: SchurForm) -> float:
    """Return the rightmost eigenvalue of 𝓛; one that is zero to rounding comes out as 0."""
    return max((_block_abscissa(block) for block in diagonal_forms(form)), default=-np.inf)


def _block_abscissa(form: SchurForm) -> float:
    rate = 2 * form.rightmost
    if noise := sum(norm(dense(N)) ** 2 for N in form.noise if N is not None):
        rate = _confirmed_rate(form.modal) or rate + _added_rate(form, noise)
    rounding = max(2 * ZERO_RATE * form.size, _ZERO_MARGIN * abs(form.rightmost))
    return 0.0 if abs(rate) <= rounding else rate


def _confirmed_rate(form: SchurForm) -> float | None:
    """Return the abscissa without a search, or None.

    An eigenvalue σ is the rightmost exactly if the coupling of 𝓛 − σ is 1. So one that is proposed
    takes one eigenvalue problem to confirm, where the search takes one for each trial.
    """
    rate, residual = proposed_rate(form, ZERO_RATE * form.size)
    gap = rate - 2 * form.rightmost
    if not min(gap, abs(rate)) > 1e4 * residual:  # too close to the drift's rate, or to marginal
        return None
    with suppress(ConvergenceError):
        coupling = SchurOperator(form, shift=rate).coupling()[0]
        if abs(coupling - 1) <= 1000 * (_ZERO_MARGIN + residual / gap):
            return rate
    return None


def _added_rate(form: SchurForm, noise: float) -> float:
    """Return what the noise adds to the abscissa: the further shift that brings the coupling to 1.

    The reciprocal of the coupling is close to linear in it, so the root takes few evaluations.
    """
    drift, coupling_at = 2 * form.rightmost, _Coupling(form).at
    resolution = ZERO_RATE * max(form.size, noise / form.n)

    @cache
    def slack(gap: float) -> float:
        return 1 / max(coupling_at(drift + gap), EPS**2) - 1

    low = high = max(min(noise, abs(drift) or noise), resolution)
    while slack(high) < 0:
        low, high = high, 4 * high
    while slack(low) > 0:
        if low <= resolution:
            return 0.0
        low, high = max(resolution, low / min(2 * (slack(low) + 1), 1e3)), low
    if low == high:
        return low
    return brentq(slack, low, high, xtol=1e-12 * max(low, abs(drift)), rtol=1e-12)


def drift_error(rightmost: float | None) -> NotStableError:
    where = "" if rightmost is None else f" (an eigenvalue has real part {rightmost:.3g})"
    return NotStableError(
        f"A is not Hurwitz{where}, so the system has no Gramian. Stabilise it by feedback first."
    )


class NoiseError(NotStableError):
    """A is Hurwitz, and the coupling is too large. Callers may say that in their own words."""

    coupling: float
    exact: bool  # or else a lower limit
    subject = "the system"


def noise_error(radius: float, rate: float | None = None) -> NotStableError:
    amount = f"coupling at least {radius:.4g}" if rate is None else f"abscissa {rate:.3g}"
    verdict = "It can be stable only" if rate is None else "It is stable"
    error = NoiseError(
        f"A is Hurwitz, but the noise makes the system mean-square unstable ({amount}), so it "
        f"has no Gramian. {verdict} for N scaled below {radius**-0.5:.3g}."
    )
    error.coupling, error.exact = radius, rate is not None
    return error


def instability(form: SchurForm) -> NotStableError:
    """Return the error that describes why the system is not stable."""
    if not is_hurwitz(form):
        return drift_error(form.rightmost if form.rightmost > ZERO_RATE * form.size else 0.0)
    return noise_error(coupling(form), abscissa(form))
