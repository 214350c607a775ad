"""The bound with fading memory, which holds at each time and for any initial state.

Let (A, Nᵢ, B, C) be the full and the reduced system side by side, with the output e = y − ŷ, and
h(F, M)² = tr(MXMᵀ) for the Gramian X of (A + σI, Nᵢ/γᵢ) with the input matrix F. Then

    ‖e(t)‖ ≤ h(B, C)·√w(t) + √(2·h(x₀, C)·h(x₀, C(A + σI))·g(t))

    w' = a·w + ‖u‖²,  w(0) = 0;        g' = a·g,  g(0) = 1

A stochastic system has a = −2σ and γᵢ = 1, and the bound is on the root mean square. A bilinear one
has a = Σ γᵢ²(uᵢ − ūᵢ)² − 2σ, with Σ ūᵢNᵢ moved into A. The manual proves it; the paper does not.
Noise that the input drives, and additive noise, add

    h([Nu₁ … Nu_q], C)·sup e^(−σ(t−s))‖u(s)‖ + h(G, C)·max(1, e^(−σt)),      over s ≤ t
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest
from scipy.special import exprel

from .._analyses.lowrank import SOURCE_LIMIT
from .._analyses.solver import Solver, is_large
from .._equations.matrices import (
    EPS,
    Array,
    Matrix,
    combination,
    dense,
    is_zero,
    norm,
    scaled,
)
from .._equations.model import Model
from .._signals.cells import Squares
from .error_factor import Comparison, error_factor


@dataclass(frozen=True, eq=False)
class Coupling:
    """How the inputs multiply the state: Σ uᵢNᵢ = Σ ūᵢNᵢ + Σ vₖÑₖ, with Ñ = N·mix."""

    centre: Array
    mix: Array
    squares: Squares  # of v, summed


def centred(model: Model, coupling: Coupling | None) -> Model:
    if coupling is None:
        return model
    dynamics = model.dynamics.padded(len(coupling.centre))
    A = combination([1.0, *coupling.centre], [dynamics.A, *dynamics.N])
    return replace(model, dynamics=replace(dynamics.noise_mixed(coupling.mix), A=A))


@dataclass(frozen=True, eq=False)
class Fading:
    """One choice of σ, γ and the centre. A stochastic system has no `coupling`."""

    sigma: float
    gamma: float = 1.0
    coupling: Coupling | None = None

    def applied(self, model: Model, B: Matrix) -> Model:
        dynamics = centred(model, self.coupling).dynamics
        return Model(dynamics.noise_scaled(1 / self.gamma).shifted(-2 * self.sigma), B, model.C)

    def rate(self, like: Squares) -> Squares:
        """Return a(t)."""
        if self.coupling is None:
            constant = np.full((len(like.steps), 1), -2 * self.sigma)
            return replace(like, mean=constant, top=constant)
        v = self.coupling.squares
        mean, top = (self.gamma**2 * it - 2 * self.sigma for it in (v.mean, v.top))
        return replace(v, mean=mean, top=top)


@np.errstate(divide="ignore")
def _faded(rate: Squares, gains: Array, combine: np.ufunc) -> Array:
    """Carry each step's gain forward at the rate, and combine them, in logarithms."""
    steps = rate.steps[:, None]
    # Slowing a decay that leaves nothing keeps the sums small, and their rounding with them.
    growth = np.cumsum(np.maximum(rate.mean * steps, -50), axis=0)
    logs = growth + combine.accumulate(np.log(gains) + np.maximum(rate.top * steps, 0) - growth)
    return np.vstack([np.full_like(logs[:1], -np.inf), logs + 1e-6])[rate.positions]


def log_energy(rate: Squares, source: Squares) -> Array:
    """Return log √w at the result's times, from above, for each column of the source."""
    steps = source.steps[:, None]
    gains = np.minimum(source.top * exprel(-abs(rate.top * steps)), source.mean)
    return _faded(rate, gains * steps, np.logaddexp) / 2


def log_peak(rate: Squares, source: Squares) -> Array:
    """Return the logarithm of sup ‖u(s)‖·√(g(t)/g(s)) over s ≤ t."""
    return _faded(rate, source.top, np.maximum) / 2


def log_variation(rate: Squares, speed: Squares) -> Array:
    """Return the logarithm of ∫ ‖u'(s)‖·√(g(t)/g(s)) ds."""
    half = replace(rate, mean=rate.mean / 2, top=rate.top / 2)
    return _faded(half, speed.mean * speed.steps[:, None], np.logaddexp)


def log_growth(rate: Squares, source: Squares) -> Array:
    """Return log √g."""
    return np.append(0, np.cumsum(rate.mean[:, 0] * rate.steps))[rate.positions, None] / 2 + 1e-6


@dataclass(frozen=True, eq=False)
class Term:
    """The response to some source: a norm of the error system, times a function of time.

    The norm is h(F, C), or √(2·h(F, C)·h(F, C(A + σI))) for a source of impulses. A source with
    several columns has one for each of F, and they may be scaled against each other.
    """

    F: tuple[Array, ...]  # for the system, the reduced model, and whatever stands in for both
    source: Squares
    memory: Callable[[Squares, Squares], Array]
    impulses: bool = False

    def bound(
        self, solver: Solver, comparison: Comparison, fading: Fading, scales: Array
    ) -> tuple[float, Array]:
        """Return the norm, from above, and the logarithm of the function."""
        models = zip((solver.model, comparison.rom), self.F, strict=False)
        full, rom = (fading.applied(model, F * scales) for model, F in models)
        size = _norm(solver, full, rom, comparison.V)
        if self.impulses:
            size = (2 * size) ** 0.5 * _slope_norm(
                solver, full, rom.explicit(), comparison.V
            ) ** 0.5
        source = self.source.weighted(scales[:, None] ** -2.0)
        return size, self.memory(fading.rate(source), source)[:, 0]


def initial_error(full: Model, rom: Model, starts: tuple[Array, Array]) -> float:
    """Return ‖e(0)‖, from above."""
    (C, x), (Cr, xr) = zip((full.output, rom.output), starts, strict=True)
    return norm(C @ x - Cr @ xr) + (8 + full.n**0.5) * EPS * norm(
        abs(C) @ abs(x) + abs(Cr) @ abs(xr)
    )


def _norm(solver: Solver, full: Model, rom: Model, V: Matrix | None) -> float:
    size = norm(full.B) or norm(rom.B) or 1.0  # the input's size must not leave the solver's range
    full, rom = (replace(model, B=model.B / size) for model in (full, rom))
    return size * error_factor(solver.of(full), Comparison(full.C, rom, V), rough=True)


def _slope_norm(solver: Solver, full: Model, rom: Model, V: Matrix) -> float:
    """Return h for the output CE⁻¹Ax − ĈÂx̂."""
    dynamics, C, small = full.dynamics, full.output, rom.dynamics.A
    masses = dynamics.mass.diagonal()
    lumped = masses.all() and is_zero(dynamics.mass - sp.diags_array(masses))
    if lumped or not is_large(full) or C.shape[0] <= SOURCE_LIMIT:
        weights = C @ sp.diags_array(1 / masses) if lumped else dynamics.solve_mass(C.T, True).T
        return _norm(
            solver, replace(full, C=weights @ dynamics.A), replace(rom, C=rom.output @ small), V
        )
    # CE⁻¹A would be dense. With the row sums R of E, the output is
    # (CE⁻¹R)·R⁻¹(Ax − EVÂx̂) + (CV − Ĉ)Âx̂.
    rows, ones, V = abs(dynamics.mass).sum(axis=1), np.ones(full.n), dense(V)
    inverse = LinearOperator(
        (full.n, full.n),
        lambda x: dynamics.solve_mass(rows * x.ravel()),
        rmatvec=lambda x: rows * dynamics.solve_mass(x.ravel(), True),
        dtype=float,
    )
    sums = [onenormest(inverse, t=1), onenormest(inverse.T, t=1)]
    sums += [abs(C).sum(axis=axis).max() for axis in (0, 1)]
    gain = 3 * np.sqrt(np.prod(sums))  # the first two are estimates, from below
    left, right = scaled(1 / rows, dynamics.A, ones), dynamics.E @ V @ small / rows[:, None]
    rest = replace(rom, C=(C @ V - rom.output) @ small)
    alone = error_factor(Solver(rest), Comparison.with_zero(rest.C, 1))
    return gain * _norm(solver, replace(full, C=left), replace(rom, C=right), V) + alone
