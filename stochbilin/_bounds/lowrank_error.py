"""The error bound of a large system, with the error's equations solved by projection.

The basis of P serves for the error too, and grows further until the residuals hardly count. Their
weight is the observability Gramian Q. For few outputs Q is of low rank, and known. For many, its
norm is estimated from the projected system, whose basis holds the slowest modes. A fast but
lightly damped mode may be missing from it, so the norm is at least the system's `resonance`.
"""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._analyses.dense import DenseAnalysis
from .._analyses.lowrank import LowRankAnalysis, Side, resting
from .._equations.dense.equation import Equation, Solution, apply_operator, magnitudes
from .._equations.dense.schur import SchurForm
from .._equations.lowrank.galerkin import MARGIN, Galerkin, Probe, main_directions
from .._equations.lowrank.poles import adapted_poles, modes
from .._equations.matrices import EPS, Array, Matrix, dense, norm, symmetrized, times
from .._equations.model import Model
from .._errors import ConvergenceError
from .dense_error import dense_error_factor
from .error_system import ErrorSystem, Forcing, Observer, stable_rom

_ESTIMATE_MARGIN = 3.0  # on norms that are estimated from the projected system
_LARGE_BASIS = 1e8  # entries, from which memory counts for more than a sharp bound


class LooseBoundError(ConvergenceError):
    """Its argument is a bound that holds, but that the dense solver would improve."""


def lowrank_error_factor(
    full: LowRankAnalysis, C: Matrix | None, rom: Model, V: Array | None, rough: bool
) -> float:
    rom, V, form = stable_rom(rom, V)
    _ = full.reachability
    part, galerkin = full.reached, full.side("c").galerkin
    if galerkin.basis.size == 0:  # nothing is reached, so the error is the output of rom
        return dense_error_factor(DenseAnalysis(rom), rom.C, rom.restricted(np.zeros(0, int)), None)
    model = Model(part.stability.dynamics, part.inward(full.model.B, part.rows), C)
    if part.embedding is not None:
        model = replace(model, C=times(C, part.embedding))
        V = None if V is None else part.inward(V, part.units)
    dual = None
    if C is not None and C.shape[0] <= 30:  # so few outputs make Q worth its solve
        with suppress(ConvergenceError):
            own = full.side("reached o") if C is full.model.C else part.side(C.T, dual=True)
            own.solved(full.tol)
            dual = own
    with resting(part.stability) as stability:
        return _refined_bound(galerkin, stability.resonance, dual, model, rom, form, V, rough)


def _refined_bound(
    galerkin: Galerkin,
    resonance: float,
    dual: Side | None,
    model: Model,
    rom: Model,
    form: SchurForm,
    V: Array | None,
    rough: bool,
) -> float:
    """Grow the basis, in which `galerkin` has solved for P, until the allowance hardly counts."""

    def observe() -> _Observer:
        if dual is None:
            return _StateObserver(galerkin, model, resonance)
        return _OutputObserver(galerkin, model, resonance, dual)

    errors = ErrorSystem(model, rom, form, np.zeros((model.n, rom.n)) if V is None else V)
    if V is None and rom.n:
        errors = ErrorSystem(model, rom, form, errors.regression(observe()))
    best, allowances = np.inf, [np.inf, np.inf]
    for _ in range(25):
        observer = observe()
        estimate, cross = errors.estimate(observer)
        best = min(best, estimate.upper)
        vectors = max(galerkin.basis.size, dual.galerkin.basis.size if dual else 0)
        tolerated = _tolerated(model.n, vectors)
        wanted = max(max(tolerated, 0.02 * rough) * abs(estimate.square), estimate.floor**2)
        stalled = estimate.allowance > allowances[-3:][0] / 2
        allowances.append(estimate.allowance)
        if estimate.allowance <= wanted or stalled or galerkin.basis.size >= galerkin.limit:
            break
        if not observer.improve(cross, form, wanted):
            break
        del observer, cross
    if best == np.inf:
        raise ConvergenceError("The low-rank solver could not solve for the error's Gramian.")
    size = np.sqrt(abs(np.vdot(dense(rom.output), rom.output @ errors.P)))
    excess = best - max(1.01, 1 + tolerated) * np.sqrt(max(estimate.square, 0))
    if 0 < 1e-4 * size < excess and not rough:  # less of the H2 norm does not matter
        raise LooseBoundError(best)
    return best


def _tolerated(n: int, vectors: int) -> float:
    """Return the part of ℰ² below which an allowance is not worth a larger basis."""
    if n * vectors >= _LARGE_BASIS:
        return 0.1
    work = vectors**2 * (n + 30 * vectors)  # to orthogonalise, and for the projected equation
    return float(np.clip(2e-5 * (work / 1e8) ** 2, 2e-5, 0.02))


class _Observer(Observer):
    """Serves one `ErrorSystem` in one basis. Its projected equations need no exact solution."""

    _source: Array  # Uᵀ·source·U, for the latest cross block

    def __init__(self, galerkin: Galerkin, model: Model, resonance: float) -> None:
        self.model, self._galerkin, self._basis = model, galerkin, galerkin.basis
        form = self._basis.form
        self._equation = Equation(form)
        self._defects: list[Array] = []  # UᵀF and the UᵀHᵢ
        self.slowest_rate = max(min(abs(form.rightmost), galerkin.resolvents.slow_mode[0]), 1e-300)
        # Q̃ for C = I:
        whole = _ESTIMATE_MARGIN * Equation(form.adjoint).estimate(np.eye(form.n), 1e-3)
        self._spectral = max(abs(np.linalg.eigvalsh(whole)).max(), _ESTIMATE_MARGIN * resonance)
        self._frobenius = max(norm(whole), self._spectral)

    def cross(self, forcing: Forcing, form: SchurForm, rough: bool) -> Solution:
        basis, nothing = self._basis, np.zeros(0)
        self._defects = self._defects or [basis.restrict(M) for M in (forcing.F, *forcing.H)]
        F, *H = self._defects
        G = None if forcing.G is None else basis.restrict(forcing.G)
        projected = replace(forcing, full=basis.form.dynamics.padded(len(H)), F=F, H=H, G=G)
        Y = _refined(Equation(basis.form, form), projected.cross_source())
        self._source = symmetrized(np.sum([L @ R.T for L, R in projected.source(Y)], axis=0))
        X = basis.lift(Y)
        if rough:
            return Solution(X, nothing, nothing, nothing)
        dynamics = self.model.dynamics
        rounding = apply_operator(magnitudes(dynamics), magnitudes(form.dynamics), abs(X))
        rounding *= EPS
        residual = apply_operator(dynamics, form.dynamics, X)
        residual += forcing.cross_source()
        return Solution(X, residual, rounding, nothing)

    @abstractmethod
    def improve(self, cross: Array, form: SchurForm, wanted: float) -> bool:
        """Work towards the allowance `wanted`, given the cross block's weighted residual."""


class _StateObserver(_Observer):
    """Solves for the error's Gramian, and weighs its residual with Q̃ ≤ ‖C‖² times that of C = I."""

    _probe: Probe  # of the latest residual

    def __init__(self, galerkin: Galerkin, model: Model, resonance: float) -> None:
        super().__init__(galerkin, model, resonance)
        output = abs(model.output)
        sums = output.sum(axis=0).max(initial=0) * output.sum(axis=1).max(initial=0)
        gain = min(sums, norm(output) ** 2)  # both bound ‖C‖²
        self._weight = MARGIN * gain * self._frobenius
        self.weights = np.full(model.n, np.sqrt(gain * self._spectral))

    def seen(self, M: Array) -> float:
        return float(self.weights[0] * norm(M))

    def energy(self, forcing: Forcing, X: Array, rough: bool) -> tuple[float, float]:
        Y, C = _refined(self._equation, self._source), self.model.C
        value = float(np.trace(Y) if C is None else np.vdot(Y, self._basis.output_gram(C)))
        if rough:
            return value, 0.0
        self._probe = self._galerkin.probe(Y, forcing.source(X), confirming=True)
        return value, self._weight * self._probe.size

    def improve(self, cross: Array, form: SchurForm, wanted: float) -> bool:
        # Both residuals, in proportion to their shares in the allowance.
        outside = np.hstack([self._probe.outside, 2 * self.weights[0] / self._weight * cross])
        self._probe = replace(self._probe, outside=outside)
        return self._galerkin.grow(self._probe, wanted / self._weight)


class _OutputObserver(_Observer):
    """Takes ⟨Q̃, source⟩ directly. Q̃'s residual R changes that by ⟨R, the error's Gramian⟩."""

    _uncertainty = 0.0

    def __init__(self, galerkin: Galerkin, model: Model, resonance: float, dual: Side) -> None:
        super().__init__(galerkin, model, resonance)
        self._dual, (self._Z, self._residual) = dual, dual.factor()
        self._unknown = self._residual * self._spectral  # the norm of Q̃'s error
        self.weights = np.sqrt(np.vecdot(self._Z, self._Z) + self._unknown)

    def seen(self, M: Array) -> float:
        return float(np.hypot(norm(self._Z.T @ M), np.sqrt(self._unknown) * norm(M)))

    def energy(self, forcing: Forcing, X: Array, rough: bool) -> tuple[float, float]:
        Z, sizes, source = self._Z.T, abs(self._Z.T), forcing.source(X)
        value = sum(np.vdot(Z @ L, Z @ R) for L, R in source)
        Y = self._equation.estimate(self._source, 1e-4)
        self._uncertainty = _ESTIMATE_MARGIN * self._residual * norm(Y)
        rounding = sum(np.vdot(sizes @ abs(L), sizes @ abs(R)) for L, R in source)
        return float(value), float(self._uncertainty + 8 * EPS * rounding)

    def improve(self, cross: Array, form: SchurForm, wanted: float) -> bool:
        tightened = self._uncertainty > wanted / 3 and self._dual.tighten()
        if 2 * self.seen(cross) <= wanted / 3:
            return tightened
        directions = main_directions(cross, 0.02)[0]
        poles: list[complex] = list(self._galerkin.resolvents.real_poles)
        if not self.model.dynamics.symmetric:
            poles = adapted_poles(*modes(form, cross.T @ directions), 4)
        return bool(self._galerkin.add(dict.fromkeys(poles, directions))) or tightened


def _refined(equation: Equation, F: Array) -> Array:
    X = equation.estimate(F, 1e-13, restarts=3)
    return X + equation.estimate(equation.residual(X, F), 1e-4, restarts=1)
