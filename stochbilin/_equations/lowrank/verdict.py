"""Mean-square stability of large sparse systems.

A projected system can look stable when the full one is not, so each verdict needs a reason that
holds for all states. They are tried from cheap to dear:

1. A symmetric drift is Hurwitz exactly when it is negative definite.
2. For such a drift there is a bound on the coupling that takes a few solves.
3. The system is stable if ‖Ex‖² or xᵀEx always decays in the mean.
4. If the noise touches few states, the coupling is computed exactly.
5. An eigenvector of the coupling, found by projection, can prove instability.
6. A random B reaches every mode, so only a stable system has a Gramian for it.
"""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..._errors import ConvergenceError, NotStableError
from ..dense.schur import SchurForm
from ..dense.stability import (
    ZERO_RATE,
    abscissa,
    abscissa_from_coupling,
    drift_error,
    is_weak,
    noise_error,
)
from ..factorization import is_positive_definite
from ..matrices import EPS, Array, Matrix, is_symmetric, is_zero, norm, thin, times
from ..model import Dynamics
from .adi import adi_blocks
from .coupling import coupling_bound, exact_coupling, proven_coupling
from .galerkin import Galerkin
from .lyapunov import IndefiniteError, LowRankLyapunov
from .poles import Resolvents

# The work for the exact coupling, in states × states touched by the noise:
_QUICK_EXACT = 3e6  # up to here, it goes before the search for a mode or a Gramian
_EXACT_LIMIT = 1e8  # beyond this, it is refused
_TOUCHED_LIMIT = 1200  # states; its eigenproblem has their square as unknowns
_CLEARLY_WEAK = 0.99  # a bound on the coupling below this settles stability
_RANDOM_INPUTS = 4  # columns of the random B
_UNSEEN = 1e-3  # four Gaussian inputs give a mode less energy than this once in 10⁷ draws
_ABSCISSA_TOL = 1e-9  # relative; looser than the dense one, as the couplings come from ADI
_RITZ_VALUES = 12  # the eigenvalue nearest to a pole need not be the rightmost
_UNDECIDED = (
    "The stability of this large system could be neither shown nor refuted: no quick test applies, "
    "and its Gramian for a random input is not of low rank. Up to 5000 states, pass solver='dense'."
)


class Stability:
    """Each answer raises `ConvergenceError` unless it is certain."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.resolvents = Resolvents(dynamics)

    @cached_property
    def _drift(self) -> Dynamics:
        return replace(self.dynamics, N=())

    @cached_property
    def hurwitz(self) -> bool:
        try:
            slowest = self.resolvents.slow_mode[0]
        except np.linalg.LinAlgError:
            return False
        if self.dynamics.symmetric:
            if slowest > ZERO_RATE * self.resolvents.fastest and _is_dominant(-self.dynamics.A):
                return True
            return is_positive_definite(-self.dynamics.A)
        verdict = _is_dissipative(self._drift) or self._random_response[0]
        if verdict is None:
            raise ConvergenceError(_UNDECIDED)
        return verdict

    @cached_property
    def _random_response(self) -> tuple[bool | None, float]:
        """Whether ADI, which damps only stable modes, ends for a random B; and its largest term."""
        B, energy = _random_inputs(self.dynamics.n), 0.0
        try:
            for block in adi_blocks(self._drift, B, np.sqrt(_UNSEEN) / norm(B)):
                energy = max(energy, norm(block) ** 2 / _RANDOM_INPUTS)
        except (NotStableError, np.linalg.LinAlgError):
            return False, energy
        except ConvergenceError:
            return None, energy
        return True, energy

    @property
    def resonance(self) -> float:
        """About the most energy that an oscillating mode takes from a unit impulse."""
        return 0.0 if self.dynamics.symmetric or not self.dynamics.n else self._random_response[1]

    @cached_property
    def fault(self) -> NotStableError | None:
        """The error that describes why the system is not stable, or None if it is."""
        dynamics = self.dynamics
        if dynamics.n == 0:
            return None
        if not self.hurwitz:
            return drift_error(None)
        if not dynamics.noisy:
            return None
        if dynamics.symmetric and coupling_bound(self.resolvents, _CLEARLY_WEAK) <= _CLEARLY_WEAK:
            return None
        if _is_dissipative(dynamics):
            return None
        if not self._is_thin(_QUICK_EXACT):
            if coupling := proven_coupling(self.resolvents):
                return noise_error(coupling)
            try:
                return None if _has_random_gramian(self.resolvents) else noise_error(1.0)
            except ConvergenceError:
                if not self._is_thin(_EXACT_LIMIT):
                    raise
        if is_weak(self.coupling):
            return None
        with suppress(ConvergenceError):
            if self._is_thin(1e4):  # the abscissa takes many couplings, and only adds detail
                return noise_error(self.coupling, self.abscissa)
        return noise_error(self.coupling)

    @cached_property
    def _touched(self) -> int:
        return sum(thin(N).left.shape[1] for N in self.dynamics.N)

    def _is_thin(self, limit: float) -> bool:
        return self._touched <= _TOUCHED_LIMIT and self._touched * self.dynamics.n <= limit

    def _require_thin(self, what: str, advice: str) -> None:
        if not self._is_thin(_EXACT_LIMIT):
            limit = min(_TOUCHED_LIMIT, int(_EXACT_LIMIT / self.dynamics.n))
            raise ConvergenceError(
                f"{what} of a system of this size is certain only if its N touch at most {limit} "
                f"states, but they touch {self._touched}. {advice}"
            )

    @cached_property
    def coupling(self) -> float:
        if self.dynamics.n and not self.hurwitz:
            raise drift_error(None)
        self._require_thin("The critical γ", "gamma='auto' needs only a bound on it.")
        return exact_coupling(self.dynamics)

    @cached_property
    def coupling_bound(self) -> float:
        """The coupling, or a bound on it where that takes long."""
        if not self.dynamics.noisy or self._is_thin(_QUICK_EXACT) or not self.hurwitz:
            return self.coupling
        bound = coupling_bound(self.resolvents) if self.dynamics.symmetric else np.inf
        if _is_dissipative(self._drift):

            def is_enough(power: int) -> bool:
                return _is_dissipative(self.dynamics.noise_scaled(2.0**-power))

            powers = range(-40, 60)
            return min(bound, 4.0 ** (powers[0] + bisect_left(powers, True, key=is_enough)))
        if bound < np.inf:
            return bound
        if self._is_thin(_EXACT_LIMIT):
            return self.coupling
        return next(4.0**power for power in count() if self._is_below(4.0**power))

    def _is_below(self, coupling: float) -> bool:
        scaled = Stability(self.dynamics.noise_scaled(coupling**-0.5))
        scaled.hurwitz = True
        try:
            return scaled.fault is None
        except ConvergenceError:
            if coupling > 1 / EPS:
                raise
            return False

    @cached_property
    def abscissa(self) -> float:
        if self.dynamics.n < _RITZ_VALUES + 2:  # too few states for ARPACK
            return abscissa(SchurForm.of(self.dynamics))
        self._require_thin("The abscissa", "is_mean_square_stable may still answer.")
        rate, resolution = 2 * self._rightmost(), ZERO_RATE * self.resolvents.fastest
        if self.dynamics.noisy:
            rate = abscissa_from_coupling(
                lambda shift: exact_coupling(self.dynamics.shifted(shift)),
                rate,
                guess=max(abs(rate) / 4, 1e4 * resolution),
                resolution=max(_ABSCISSA_TOL * abs(rate), 100 * resolution),
                tol=_ABSCISSA_TOL,
            )
        return 0.0 if abs(rate) <= 2 * resolution else rate

    def _rightmost(self) -> float:
        """Return the largest real part of the drift's eigenvalues, and show that it is."""
        drift, fastest = self._drift, self.resolvents.fastest
        pole = 0.0
        if not self.hurwitz:  # find a pole to the right of the spectrum
            pole = 1e-8 * fastest or 1.0
            while not Stability(drift.shifted(2 * pole)).hurwitz:
                pole *= 8
        n, resolvents = drift.n, Resolvents(drift)
        inverse = LinearOperator(
            (n, n), lambda x: resolvents.solve(pole, times(drift.E, x)), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(n)
        wanted = 1 if drift.symmetric else _RITZ_VALUES
        with suppress(ArpackError):
            values = pole + 1 / eigs(inverse, wanted, v0=start, tol=1e-12, maxiter=100)[0]
            rightmost = float(values.real.max())
            # No eigenvalue is shown to lie further right than by this margin.
            margin = max(1e-5 * abs(rightmost), 1e3 * ZERO_RATE * fastest)
            if drift.symmetric or Stability(drift.shifted(2 * (rightmost + margin))).hurwitz:
                return rightmost
        raise ConvergenceError(
            "The rightmost eigenvalue of A could not be found for certain. "
            "is_mean_square_stable may still answer."
        )


def _is_dominant(M: Matrix) -> bool:
    """Tell whether a symmetric M is semidefinite by Gershgorin's circles."""
    return bool(np.all(abs(M).sum(axis=1) <= 2 * (1 + 4 * EPS) * M.diagonal()))


def _is_dissipative(dynamics: Dynamics) -> bool:
    A, E = dynamics.A, dynamics.mass
    noises = [N for N in dynamics.N if not is_zero(N)]
    if dynamics.E is not None and is_symmetric(E) and is_positive_definite(E):
        # A + Aᵀ + Σ NᵢᵀE⁻¹Nᵢ < 0 by Schur complements, with an equal share for each noise
        share = -(A + A.T) / max(len(noises), 1)
        blocks = (sp.block_array([[share, N.T], [N, E]], format="csr") for N in noises)
        if all(map(is_positive_definite, blocks if noises else [share])):
            return True
    products = (_row_lengths(L) * _row_lengths(R) for L, R in [(A, E), *((N, N) for N in noises)])
    if any(entries.max() > 1e7 for entries in products):  # one long row would fill the product
        return False
    return is_positive_definite(-sum((N.T @ N for N in noises), A.T @ E + E.T @ A))


def _row_lengths(M: Matrix) -> Array:
    return np.diff(sp.csr_array(M).indptr).astype(float)


def _random_inputs(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, _RANDOM_INPUTS))


def _has_random_gramian(resolvents: Resolvents) -> bool:
    """If X ≥ 0 has the residual R, no unstable mode gets more energy from B than ‖R‖."""
    B = _random_inputs(resolvents.dynamics.n)
    try:
        LowRankLyapunov(Galerkin(resolvents), B).solve(min(_UNSEEN / norm(B.T @ B), 1e-6))
    except IndefiniteError:
        return False
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(_UNDECIDED) from error
    return True
