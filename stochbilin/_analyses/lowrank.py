"""Gramians and stability through the low-rank solver."""

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._equations.factorization import is_positive_definite
from .._equations.lowrank import spectrum
from .._equations.lowrank.basis import Basis, as_sparse
from .._equations.lowrank.galerkin import Galerkin
from .._equations.lowrank.lyapunov import Demand, Factor, LowRankLyapunov
from .._equations.lowrank.marginal import deflated
from .._equations.lowrank.verdict import Known, Stability
from .._equations.matrices import (
    Array,
    Matrix,
    dense,
    is_symmetric,
    largest,
    norm,
    power_of_two,
    scaled,
    selection,
    times,
)
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, NotLowRankError, warn
from .._machine import single_blas_thread
from .interface import Analysis

SOURCE_LIMIT = 200  # inputs, or outputs
_TIGHTEST = 1e-15  # the least relative residual that is asked for


@dataclass(frozen=True, eq=False)
class LowRankGramian:
    """The Gramian of M·U·y, where y has the Gramian `solution`. No M is the identity."""

    basis: Basis
    solution: Factor
    M: Matrix | None
    orthonormal: bool  # whether M is

    @property
    def factor(self) -> Array:
        return times(self.M, self.basis.lift(self.solution.vectors * self.solution.values**0.5))

    @property
    def matrix(self) -> Array:
        Z = self.factor
        return Z @ Z.T

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues, and the y that give the eigenvectors."""
        values, vectors = self.solution.values, self.solution.vectors
        if self.orthonormal or not len(values):
            return values, vectors
        _, sizes, turn = la.svd(np.linalg.qr(self.factor, mode="r"), lapack_driver="gesvd")
        kept = sizes > 0
        return sizes[kept] ** 2, vectors * values**0.5 @ turn[kept].T

    @property
    def eigenvalues(self) -> Array:
        return self._spectrum[0]

    def eigenvectors(self, count: int) -> Array:
        V = times(self.M, self.basis.lift(self._spectrum[1][:, :count]))
        return V if self.orthonormal else np.linalg.qr(V)[0]


class Side:
    """One Gramian of the balanced system, on some of its states."""

    def __init__(
        self,
        stability: Stability,
        B: Matrix,
        units: Array | None,
        M: Matrix | None,
        dual: bool,
        aim: float,
    ) -> None:
        if B.shape[1] > SOURCE_LIMIT:
            raise NotLowRankError(_too_wide(B.shape[1], dual))
        self.stability, self._M, self._aim = stability, M, aim
        self.galerkin = Galerkin(stability.resolvents, transposed=dual)
        B = dense(B)
        self._solver, self._source = LowRankLyapunov(self.galerkin, B, units), norm(B.T @ B)
        self._orthonormal = units is None and not (dual and stability.dynamics.E is not None)
        self.gramian: LowRankGramian | None = None
        self._exhausted = False
        self._failure: ConvergenceError | None = None

    def solved(self, tol: float | None, proven: bool = True) -> LowRankGramian:
        if self._failure is not None:  # "auto" would pay for it again before each dense task
            raise copy(self._failure)
        if self.gramian is None:
            try:
                with resting(self.stability):
                    if proven:
                        self._require_stable()
                    self._solve(tol or self._aim, Demand.STRICT if tol else Demand.THRIFTY)
            except ConvergenceError as error:
                self._failure = copy(error)
                raise
        assert self.gramian is not None
        return self.gramian

    def _require_stable(self) -> None:
        try:
            fault = self.stability.fault
        except ConvergenceError:
            warn(
                "The stability of this large system could not be shown. An unstable mode that is "
                "excited by less than the solver's tolerance would go unnoticed."
            )
        else:
            if fault is not None:
                raise fault

    def finish(self) -> None:
        """Go on to the full default tolerance, where a solve has stopped short of it."""
        if self.gramian and self.gramian.solution.is_short:
            with resting(self.stability):
                self._solve(self._aim, Demand.DEFAULT)

    def _solve(self, tol: float, demand: Demand) -> None:
        solution = self._solver.solve(tol, demand)
        self.gramian = LowRankGramian(self.galerkin.basis, solution, self._M, self._orthonormal)

    def factor(self) -> tuple[Array, float]:
        """Return the solution's factor in balanced units, and the norm of its residual."""
        assert self.gramian is not None
        return replace(self.gramian, M=None).factor, self.gramian.solution.residual * self._source

    def tighten(self) -> bool:
        if self.gramian is None or self._exhausted:
            return False
        before = self.gramian.solution.residual
        try:
            with resting(self.stability):
                self._solve(max(before / 100, _TIGHTEST), Demand.DEFAULT)
        except ConvergenceError:
            self._exhausted = True
            return False
        self._exhausted = not _TIGHTEST < self.gramian.solution.residual < before / 10
        return True


@dataclass(frozen=True, eq=False)
class Settings:
    aim: float  # the residual, unless the user gives one
    proven: bool  # whether stability must be shown before a solve
    gamma: float = 1.0
    known: MutableMapping[object, Known] = field(
        default_factory=dict
    )  # by part; shared with other γ


class LowRankAnalysis(Analysis):
    def __init__(self, model: Model, tol: float | None, settings: Settings) -> None:
        super().__init__(model, tol)
        self._settings, self._proven = settings, settings.proven
        self._sides: dict[str, Side] = {}

    @cached_property
    def _whole(self) -> "Part":
        return Part.balanced(as_sparse(self.model.dynamics), self._settings)

    @cached_property
    def _driven(self) -> "Part":
        return self._whole.restricted(self.model.dynamics.driven_states(self.model.B))

    @cached_property
    def reached(self) -> "Part":
        return self._driven.deflated(self.model.B, dual=False)

    def side(self, name: str) -> Side:
        if name not in self._sides:
            dual = self.model.dual()
            if name != "c" and dual.B.shape[1] > SOURCE_LIMIT:
                raise NotLowRankError(_too_wide(dual.B.shape[1], dual=True))
            part = self.reached
            if name == "o":
                part = self._whole.restricted(dual.dynamics.driven_states(dual.B))
                part = part.deflated(dual.B, dual=True)
            self._sides[name] = part.side(self.model.B if name == "c" else dual.B, name != "c")
        return self._sides[name]

    @property
    def reachability(self) -> LowRankGramian:
        return self.side("c").solved(self.tol, self._proven)

    @property
    def observability(self) -> LowRankGramian:
        name = "reached o" if self.reached is self._whole else "o"
        return self.side(name).solved(self.tol, self._proven)

    @property
    def reached_observability(self) -> LowRankGramian:
        return self.side("reached o").solved(self.tol, self._proven)

    @property
    def resolution(self) -> float:
        solved = [side.gramian.solution.residual for side in self._sides.values() if side.gramian]
        return 10 * max([_TIGHTEST, *solved])

    def finish(self, dual: bool) -> None:
        for name, side in self._sides.items():
            if (name != "c") == dual:
                side.finish()

    def tighten(self) -> bool:
        return any([side.tighten() for side in self._sides.values()])  # noqa: C419

    @property
    def is_stable(self) -> bool:
        with resting(self._whole.stability) as stability:
            return stability.fault is None

    @property
    def abscissa(self) -> float:
        with resting(self._whole.stability) as stability:
            return spectrum.abscissa(stability)

    @property
    def _deciding(self) -> Stability:
        """That of the system or, if its drift is not Hurwitz, of the part that is reached."""
        with resting(self._whole.stability) as stability:
            return stability if stability.hurwitz else self.reached.stability

    @property
    def coupling(self) -> float:
        with resting(self._deciding) as stability:
            return spectrum.critical_gamma(stability) ** 2

    @property
    def coupling_bound(self) -> float:
        with resting(self._deciding) as stability:
            return spectrum.coupling_limit(stability)

    @property
    def realization(self) -> Matrix:
        with resting(self.reached.stability) as stability:
            if stability.fault is not None:
                raise stability.fault
        if self.reached is not self._driven:
            raise ConvergenceError(
                "The modes that no input reaches are not single states, so a realization without "
                "them would be dense. Up to 5000 states, pass solver='dense'. Reductions and "
                "bounds take the system as it is."
            )
        return selection(self.model.n, self.reached.states)


@dataclass(frozen=True, eq=False)
class Part:
    """The balanced system on some states: x = embedding·z. None stands for no change."""

    states: Array
    units: Array | None
    rows: Array | None  # by which the equations are divided
    embedding: Matrix | None
    stability: Stability
    settings: Settings

    @classmethod
    def balanced(cls, dynamics: Dynamics, settings: Settings) -> "Part":
        states, (units, rows) = np.arange(dynamics.n), _units_and_rows(dynamics)
        known = settings.known.setdefault("whole", Known())
        stability = partial(Stability, known=known, gamma=settings.gamma)
        if np.all(units == 1) and np.all(rows == 1):
            return cls(states, None, None, None, stability(dynamics), settings)
        A, E, *N = (scaled(1 / rows, M, units) for M in (dynamics.A, dynamics.mass, *dynamics.N))
        dynamics = Dynamics(A, tuple(N), None if dynamics.E is None else E)
        embedding = sp.diags_array(units, format="csr")
        return cls(states, units, rows, embedding, stability(dynamics), settings)

    def _with(self, stability: Stability, key: object) -> Stability:
        known = self.settings.known.setdefault(key, stability.known)
        return replace(stability, known=known, gamma=self.settings.gamma)

    def restricted(self, states: Array) -> "Part":
        if len(states) == len(self.states):
            return self
        units, rows = (None if it is None else it[states] for it in (self.units, self.rows))
        embedding = times(self.embedding, selection(len(self.states), states))
        stability = Stability(self.stability.dynamics.restricted(states))
        stability = self._with(stability, states.tobytes())
        return Part(states, units, rows, embedding, stability, self.settings)

    def deflated(self, B: Matrix, dual: bool) -> "Part":
        """Return the part with the undamped modes moved left that B does not reach, or see."""
        if not (self.settings.proven and len(self.states)) or B.shape[1] > SOURCE_LIMIT:
            return self
        with suppress(ConvergenceError):
            if not self.stability.hurwitz:
                own, B = self.stability, dense(self._source(B, dual))
                with resting(Stability(own.dynamics.transposed()) if dual else own) as stability:
                    found = deflated(stability, B)
                if found:
                    moved = found.stability
                    if dual:
                        moved = Stability(as_sparse(moved.dynamics.transposed()), known=moved.known)
                    return replace(self, stability=self._with(moved, (dual, found.modes.n)))
        return self

    def _source(self, B: Matrix, dual: bool) -> Matrix:
        if dual:
            return B if self.embedding is None else self.embedding.T @ B
        return self.inward(B, self.rows)

    def inward(self, X: Matrix, scale: Array | None) -> Matrix:
        """Return the z for states X with the scale `units`, or the source for B with `rows`."""
        if self.embedding is None:
            return X
        X = X[self.states]
        return X if scale is None else scaled(1 / scale, X, np.ones(X.shape[1]))

    def side(self, B: Matrix, dual: bool) -> Side:
        B, aim = self._source(B, dual), self.settings.aim
        if not dual:
            return Side(self.stability, B, self.rows, self.embedding, dual, aim)
        # Q is EᵀQ̃E, and its states scale the other way.
        E, units, M = self.stability.dynamics.E, self.units, self.embedding
        if units is not None:
            units, M = 1 / units, M @ sp.diags_array(units**-2.0)
        return Side(self.stability, B, units, M if E is None else times(M, E.T), dual, aim)


def _units_and_rows(dynamics: Dynamics) -> tuple[Array, Array]:
    """Return scales of the states and the equations that even out A and E, and keep its energy."""
    natural = dynamics.symmetric or _is_dissipative(dynamics)
    units = np.ones(dynamics.n) if natural else balancing_scale(dynamics)
    if dynamics.E is None or dynamics.n == 0:
        return units, units
    masses = dynamics.E.diagonal()
    if not natural:
        masses = dense(abs(scaled(1 / units, dynamics.E, units)).max(axis=1)).ravel()
    if not 0 < 1e3 * masses.min() < masses.max():  # a smaller ratio does no harm
        return units, units
    if natural:
        units = power_of_two(masses**-0.5)
        return units, 1 / units
    return units, units * power_of_two(masses)


def _is_dissipative(dynamics: Dynamics) -> bool:
    """Tell whether xᵀEx is an energy that the drift never raises. Projections then keep that."""
    if (E := dynamics.E) is None or not (is_symmetric(E) and np.all(E.diagonal() > 0)):
        return False
    A = scaled(E.diagonal() ** -0.5, dynamics.A, E.diagonal() ** -0.5)
    return is_positive_definite(1e-10 * largest(A) * sp.eye_array(dynamics.n) - (A + A.T))


@contextmanager
def resting(stability: Stability) -> Iterator[Stability]:
    """Free the factorizations afterwards, and keep BLAS from competing with our threads."""
    try:
        with single_blas_thread():
            yield stability
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(f"The low-rank solver broke down: {error}") from error
    finally:
        stability.rest()


def _too_wide(count: int, dual: bool) -> str:
    if not dual:
        return (
            f"The low-rank solver takes up to {SOURCE_LIMIT} inputs and initial states, with the "
            f"columns of Nu and G, but there are {count}. Up to 5000 states, pass solver='dense'."
        )
    return (
        f"The observability Gramian of {count} outputs is not of low rank: the low-rank solver "
        f"takes up to {SOURCE_LIMIT}, and the dense one up to 5000 states. Use reduce_os, which "
        "needs only P, or give the system a C with few rows."
    )
