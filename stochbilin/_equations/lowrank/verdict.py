"""Mean-square stability of large sparse systems.

A projected system can look stable when the full one is not, so each verdict needs a reason that
holds for all states. They are tried from cheap to dear:

1. A symmetric drift is Hurwitz exactly when it is negative definite. A change of units may make it
   symmetric, and one-way couplings do not count.
2. For such a drift there is a bound on the coupling that takes a few solves.
3. The system is stable if some energy always decays in the mean.
4. If the noise touches few states, the coupling is computed exactly.
5. An eigenvector of the coupling, found by projection, can prove instability.
6. A random B reaches every mode, so only a stable system has a Gramian for it.
7. Where that Gramian is not of low rank, the dense solver decides for a moderate size.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._errors import ConvergenceError, NotStableError
from ..dense import stability as dense_stability
from ..dense.schur import DENSE_LIMIT, SchurForm
from ..dense.stability import ZERO_RATE, drift_error, is_weak, noise_error
from ..factorization import is_positive_definite
from ..matrices import Array, is_symmetric, norm, thin
from ..model import Dynamics
from .adi import UndampedError, adi_blocks
from .certificates import (
    Confinement,
    decoupled_drift,
    has_decaying_energy,
    is_dominant,
    symmetric_twin,
)
from .coupling import coupling_bound, exact_coupling
from .galerkin import Galerkin
from .lyapunov import IndefiniteError, LowRankLyapunov
from .perron import ritz_values
from .poles import Resolvents

SMALL = 12  # states; too few to project

# The work for the exact coupling, in states × states touched by the noise:
_QUICK_EXACT = 4e6  # up to here, it goes before the search for a mode or a Gramian
_EXACT_LIMIT = 1e8  # beyond this, it is not tried
_TOUCHED_LIMIT = 1200  # states; its eigenproblem has their square as unknowns
_CLEARLY_WEAK = 0.99  # a bound on the coupling below this settles stability
_RANDOM_INPUTS = 4  # columns of the random B
_UNSEEN = 1e-3  # four Gaussian inputs give a mode less energy than this once in 10⁷ draws
_UNDECIDED = (
    "The stability of this large system could be neither shown nor refuted: no quick test applies, "
    "and its Gramian for a random input is not of low rank. Up to 5000 states, pass solver='dense'."
)


@dataclass
class Known:
    """What the systems (A, N/γ) of all γ have in common."""

    hurwitz: bool | None = None
    coupling: float = np.inf  # from above, for γ = 1


@dataclass(eq=False)
class Stability:
    """Each answer raises `ConvergenceError` unless it is certain."""

    dynamics: Dynamics
    confinement: Confinement | None = None  # beyond which the system is known to be stable
    known: Known = field(default_factory=Known)
    gamma: float = 1.0
    patience: int = 10**9  # vectors, for the Gramian of a random input

    def __post_init__(self) -> None:
        self.resolvents = Resolvents(self.dynamics)

    def shifted(self, rate: float) -> "Stability":
        if not rate:
            return self
        inside = self.confinement
        inside = inside and replace(inside, A=inside.A - rate / 2 * self.dynamics.mass)
        return Stability(self.dynamics.shifted(rate), inside)

    def weakened(self, coupling: float) -> "Stability":
        """Return that of the system whose coupling is less by this factor."""
        dynamics = self.dynamics.noise_scaled(coupling**-0.5)
        return Stability(dynamics, self.confinement, Known(self.known.hurwitz))

    def knows(self, coupling: float) -> None:
        """Keep a bound on the coupling."""
        self.known.coupling = min(self.known.coupling, coupling * self.gamma**2)

    def rest(self) -> None:
        """Free the factorizations."""
        for each in (self, vars(self).get("_twin")):
            if each:
                each.resolvents.keep(())

    @cached_property
    def _twin(self) -> "Stability | None":
        twin = symmetric_twin(self.dynamics, self.confinement) if self.dynamics.n else None
        return Stability(*twin, self.known, self.gamma, self.patience) if twin else None

    @property
    def simplest(self) -> "Stability":
        """That of the same system, with a symmetric drift if units can give it one."""
        return self._twin or self

    @property
    def hurwitz(self) -> bool:
        if self.known.hurwitz is None:
            self.known.hurwitz = self._is_hurwitz()
        return self.known.hurwitz

    def _is_hurwitz(self) -> bool:
        try:
            slowest = self.resolvents.slow_mode[0]
        except np.linalg.LinAlgError:
            return False
        drift = self.dynamics
        if not drift.symmetric:
            drift = decoupled_drift(drift)
            if not drift.symmetric and self.simplest.weakened(np.inf).is_evident:
                return True
            drift = (symmetric_twin(drift) or [drift])[0]
        if drift.symmetric:
            if slowest > ZERO_RATE * self.resolvents.fastest and is_dominant(-drift.A):
                return True
            return is_positive_definite(-drift.A)
        failure = self._random_response[0]
        if failure and not isinstance(failure, UndampedError):
            if self._dense is None:
                raise ConvergenceError(_UNDECIDED)
            return dense_stability.is_hurwitz(self._dense)
        return failure is None

    @cached_property
    def _random_response(self) -> tuple[Exception | None, float]:
        """What stops ADI, which damps only stable modes, for a random B; and its largest term."""
        B, energy = _random_inputs(self.dynamics.n), 0.0
        try:
            for block in adi_blocks(self.dynamics, B, np.sqrt(_UNSEEN) / norm(B)):
                energy = max(energy, norm(block) ** 2 / _RANDOM_INPUTS)
        except ConvergenceError as error:
            return error.with_traceback(None), energy
        except np.linalg.LinAlgError:
            return UndampedError(0.0), energy
        return None, energy

    @property
    def undamped_eigenvalue(self) -> complex:
        """One that keeps the drift from being Hurwitz."""
        failure = self._random_response[0]
        return failure.args[0] if isinstance(failure, UndampedError) else 0.0

    @property
    def resonance(self) -> float:
        """About the most energy that an oscillating mode takes from a unit impulse."""
        return 0.0 if self.dynamics.symmetric or not self.dynamics.n else self._random_response[1]

    @cached_property
    def _dense(self) -> SchurForm | None:
        return SchurForm.of(self.dynamics) if self.dynamics.n <= DENSE_LIMIT / 2 else None

    @cached_property
    def is_evident(self) -> bool:
        """Whether a decaying energy shows stability."""
        return has_decaying_energy(self.dynamics, self.confinement)

    @cached_property
    def fault(self) -> NotStableError | None:
        """The error that describes why the system is not stable, or None if it is."""
        dynamics = self.dynamics
        if dynamics.n == 0:
            return None
        if not self.hurwitz:
            return drift_error(None)
        if not dynamics.noisy or self.known.coupling < _CLEARLY_WEAK * self.gamma**2:
            return None
        if dynamics.symmetric and coupling_bound(self.resolvents, _CLEARLY_WEAK) <= _CLEARLY_WEAK:
            return None
        if self.is_evident:
            return None
        if self._twin:
            return self._twin.fault
        if not self.is_quickly_exact:
            if coupling := self._proven_coupling():
                return noise_error(coupling)
            try:
                return None if self._has_random_gramian() else noise_error(1.0)
            except ConvergenceError:
                if self._dense is not None:
                    return None if dense_stability.is_stable(self._dense) else noise_error(1.0)
                if not self._is_thin(_EXACT_LIMIT):
                    raise
        if is_weak(self.exact_coupling):
            return None
        rate = dense_stability.abscissa(SchurForm.of(dynamics)) if dynamics.n <= 100 else None
        return noise_error(self.exact_coupling, rate)

    @cached_property
    def _touched(self) -> int:
        return sum(thin(N).left.shape[1] for N in self.dynamics.N)

    def _is_thin(self, limit: float) -> bool:
        return self._touched <= _TOUCHED_LIMIT and self._touched * self.dynamics.n <= limit

    @property
    def is_quickly_exact(self) -> bool:
        """Each step of its eigensolver costs the cube of the touched states, whatever n is."""
        return self._is_thin(_QUICK_EXACT) and self._touched <= _TOUCHED_LIMIT / 4

    @cached_property
    def exact_coupling(self) -> float:
        self.knows(coupling := exact_coupling(self.dynamics))
        return coupling

    def _proven_coupling(self) -> float:
        """Return a coupling of at least 1 that the system has for certain, or 0.

        A projected eigenvector proves its coupling once its residual is small. If 𝓛 is self-adjoint
        that is not needed: projection only lowers the coupling.
        """
        self_adjoint = self.dynamics.symmetric and all(map(is_symmetric, self.dynamics.N))
        with suppress(np.linalg.LinAlgError):
            for ritz in ritz_values(self.resolvents, True, limit=200):
                if ritz.value >= 1 and (self_adjoint or ritz.residual < 1e-6 * (ritz.value - 1)):
                    return ritz.value
                if ritz.residual < 0.1 * (1 - ritz.value):
                    break
        return 0.0

    def _has_random_gramian(self) -> bool:
        """If X ≥ 0 has the residual R, no unstable mode gets more energy from B than ‖R‖."""
        B, galerkin = _random_inputs(self.dynamics.n), Galerkin(self.resolvents)
        if self.dynamics.n <= DENSE_LIMIT / 2:  # beyond this the dense solver is quicker
            galerkin.limit = max(300, self.dynamics.n // 3)
        galerkin.limit = min(galerkin.limit, self.patience)
        try:
            LowRankLyapunov(galerkin, B).solve(min(_UNSEEN / norm(B.T @ B), 1e-6))
        except IndefiniteError:
            return False
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            raise ConvergenceError(_UNDECIDED) from error
        return True


def _random_inputs(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, _RANDOM_INPUTS))
