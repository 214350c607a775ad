"""The factor ℰ of the error bound, free of cancellation.

The usual formula subtracts traces that agree in all their digits. Here the unknown is the error
e = x − Vx̂ itself, which obeys

    E de = (Ae + Fx̂ + Gu) dt + Σ (Nᵢe + Hᵢx̂) dWᵢ,    y − ŷ = Ce + Δx̂,

with F = AV − EVÂ, Hᵢ = NᵢV − EVN̂ᵢ, G = B − EVB̂ and Δ = CV − Ĉ. The Gramian of (e, x̂) is found
block by block: P̂, then the cross block X, then that of e. A residual R of those equations changes
ℰ² by ⟨Q, R⟩, where Q is the joint observability Gramian. That much is added to the result.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._equations.dense.conditioning import well_conditioned
from .._equations.dense.equation import Equation, Solution
from .._equations.dense.reachability import stable_part
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import NoiseError
from .._equations.matrices import EPS, Array, Source, dense, norm, times
from .._equations.model import Dynamics, Model
from .._errors import ConvergenceError, NotStableError

TIGHT = 1e-6  # an allowance below this part of ℰ² is not worth a second attempt
_WEIGHT_MARGIN = 2.0  # on what is only estimated: the weights of residuals
_ROUNDING = 8 * EPS  # relative error of one matrix product

NO_BOUND = (
    "The equations of the error cannot be solved accurately enough for a bound: the system or rom "
    "is too close to instability. On [0, T] that does not matter: pass horizon=T to error_bound."
)


@dataclass(frozen=True, eq=False)
class Forcing:
    """What drives e, if x̂ has the Gramian P. Without G, the input has no part in it."""

    full: Dynamics
    rom: Model
    F: Array
    H: list[Array]
    G: Array | None
    P: Array

    def cross_source(self) -> Array:
        """Return the source of the cross block's equation."""
        source = self.F @ self.P
        for H, M in zip(self.H, self.rom.dynamics.N, strict=True):
            source += H @ (self.P @ M.T)
        if self.G is not None:
            source += self.G @ self.rom.B.T
        return source

    def source(self, X: Array) -> Source:
        """Return the source of the equation for e's Gramian, given the cross block."""
        source = [(self.F, 2 * times(self.full.E, X))]
        source += [(H, 2 * (N @ X) + H @ self.P) for N, H in zip(self.full.N, self.H, strict=True)]
        return source if self.G is None else [*source, (self.G, self.G)]


class Observer(Protocol):
    """The full system's side of the bound. Q̃ solves AᵀQ̃E + EᵀQ̃A + Σ NᵢᵀQ̃Nᵢ + CᵀC = 0."""

    model: Model
    weights: Array  # √diag(Q̃)
    slowest_rate: float

    def seen(self, M: Array) -> float:
        """Return √tr(MᵀQ̃M), or more."""

    def cross(self, forcing: Forcing, form: SchurForm, rough: bool) -> Solution:
        """Return the cross block for the rom of this form. A `rough` one needs no residual."""

    def energy(self, forcing: Forcing, X: Array, rough: bool) -> tuple[float, float]:
        """Return ⟨Q̃, source⟩ for the latest cross block, and its uncertainty unless `rough`."""


@dataclass(frozen=True)
class Estimate:
    """ℰ² lies within `allowance` of `square`, for matrices whose rounding moves ℰ by `floor`."""

    square: float
    allowance: float
    floor: float

    @property
    def upper(self) -> float:
        bound = np.sqrt(max(self.square + self.allowance, abs(self.square))) + self.floor
        return float(bound) if np.isfinite(bound) else np.inf

    @property
    def is_sharp(self) -> bool:
        """Whether it is so close to ℰ that a change of basis is not worth its cost."""
        return bool(self.upper <= 1.001 * np.sqrt(max(self.square, 0)))


def stable_rom(rom: Model, V: Array | None) -> tuple[Model, Array | None, SchurForm]:
    """Return the stable part of a reduced model without mass matrix, its V and Schur form."""
    rom, V = well_conditioned(rom, V)
    try:
        basis, rom, form = stable_part(rom, SchurForm.of(rom.dynamics))
    except NotStableError as error:
        error.args = (f"rom is not stable enough for a bound. {error}",)
        if isinstance(error, NoiseError):
            error.subject = "rom"
        raise
    return rom, V if V is None or basis is None else V @ basis, form


def defects(model: Model, rom: Model, V: Array) -> tuple[Array, list[Array], Array]:
    """Return F, the Hᵢ and G, for a `rom` without mass matrix."""
    count = max(len(model.dynamics.N), len(rom.dynamics.N))
    full, small = model.dynamics.padded(count), rom.dynamics.padded(count)
    EV = times(full.E, V)
    H = [N @ V - EV @ M for N, M in zip(full.N, small.N, strict=True)]
    return full.A @ V - EV @ small.A, H, dense(model.B) - EV @ rom.B


def regression(X: Array, P: Array, units: Array) -> Array:
    """Return XP⁻¹, leaving out the directions that the Gramian P does not resolve in `units`."""
    inverse = np.linalg.pinv(P / np.outer(units, units), 1e-10, hermitian=True)
    return (X / units) @ inverse / units


@contextmanager
def _without_tolerance() -> Iterator[None]:
    """Withhold the solver's advice on solver_tol, which does not apply to these equations."""
    try:
        yield
    except ConvergenceError as error:
        raise ConvergenceError(NO_BOUND) from error


class ErrorSystem:
    """The system above, for a stable `rom` without mass matrix."""

    def __init__(self, model: Model, rom: Model, form: SchurForm, V: Array) -> None:
        count = max(len(model.dynamics.N), len(rom.dynamics.N))
        rom = replace(rom, dynamics=rom.dynamics.padded(count))
        self._model, self._rom, self._form, self._V = model, rom, form, V
        self._delta = None
        if model.C is not None or rom.C is not V:
            self._delta = times(model.C, V) - dense(rom.output)

        equation = Equation(form)
        with _without_tolerance():
            solution = equation.polished(rom.B @ rom.B.T)
        self.P = solution.X
        self._forcing = Forcing(model.dynamics.padded(count), rom, *defects(model, rom, V), self.P)
        # The residuals are weighed in units in which each reduced state has size 1.
        sizes = np.sqrt(abs(self.P.diagonal()))
        self.units = np.maximum(sizes, EPS * form.scale * (sizes / form.scale).max(initial=0))
        self.units[self.units == 0] = 1.0
        residual = abs(solution.residual) + solution.rounding
        self._own_residual = norm(residual / np.outer(self.units, self.units))
        with _without_tolerance():
            self._spread = equation.solve(np.diag(self.units**2))

    def estimate(self, observer: Observer) -> tuple[Estimate, Array]:
        """Return ℰ² with its allowance, and the residual's share in it for each reduced state."""
        # The output energy of unit errors in x̂: the weight of the residuals of P̂ and X.
        unit_errors = replace(self._forcing, G=None, P=self._spread)
        weight = _WEIGHT_MARGIN * sum(map(abs, self._square(observer, unit_errors, rough=True)[:2]))
        square, allowance, cross = self._square(observer, self._forcing, rough=False)
        residual = cross.residual / self.units
        noise = norm(observer.weights[:, None] * cross.rounding / self.units)
        allowance += weight * self._own_residual
        allowance += 2 * np.sqrt(weight) * (observer.seen(residual) + noise)
        return Estimate(square, allowance, self._floor(observer)), np.sqrt(weight) * residual

    def regression(self, observer: Observer) -> Array:
        """Return the V for which Vx̂ is closest to x."""
        X = observer.cross(self._forcing, self._form, rough=True).X
        return self._V + regression(X, self.P, self.units)

    def _square(
        self, observer: Observer, forcing: Forcing, rough: bool
    ) -> tuple[float, float, Solution]:
        """Return the output energy for this forcing, its uncertainty, and the cross block."""
        cross = observer.cross(forcing, self._form, rough)
        X, P = cross.X, forcing.P
        square, uncertainty = observer.energy(forcing, X, rough)
        if self._delta is not None:
            C, delta = self._model.C, self._delta
            square += np.vdot(delta, 2 * times(C, X) + delta @ P)
            sizes = 2 * times(None if C is None else abs(C), abs(X)) + abs(delta) @ abs(P)
            uncertainty += _ROUNDING * np.vdot(abs(delta), sizes)
        return float(square), float(uncertainty), cross

    def _floor(self, observer: Observer) -> float:
        """Return the output that the rounding errors in F, H, G and Δ can cause."""
        full, small, V = self._forcing.full, self._rom.dynamics, abs(self._V)
        sizes = np.sqrt(abs(self.P.diagonal()))
        E, state = abs(full.mass), V @ sizes

        def forcing(M: Array, reduced: Array) -> float:
            return norm(observer.weights * (abs(M) @ state + E @ (V @ (abs(reduced) @ sizes))))

        total = forcing(full.A, small.A) / np.sqrt(observer.slowest_rate)
        total += sum(map(forcing, full.N, small.N))
        total += norm(observer.weights[:, None] * (E @ (V @ abs(self._rom.B))))
        return _ROUNDING * (total + norm(abs(self._model.output) @ state))


def inner_product(Q: Array, error: Array, source: Source) -> tuple[float, float]:
    """Return ⟨Q, source⟩, and what rounding and an entrywise `error` of Q leave open."""
    left, right = (np.hstack(side) for side in zip(*source, strict=True))
    slack = _WEIGHT_MARGIN * abs(error) + _ROUNDING * abs(Q)
    return float(np.vdot(left, Q @ right)), float(np.vdot(abs(left), slack @ abs(right)))
