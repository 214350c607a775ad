"""The bound with fading memory, which holds at each time and for any initial state.

Let (A, Nᵢ, B, C) be the full and the reduced system side by side, with the output e = y − ŷ, and
h(F, M)² = tr(MXMᵀ) for the Gramian X of (A + σI, Nᵢ/γᵢ) with the input matrix F. Then

    ‖e(t)‖ ≤ h(B, C)·√w(t) + √(2·h(x₀, C)·h(x₀, C(A + σI))·g(t))

    w' = a·w + ‖u‖²,  w(0) = 0;        g' = a·g,  g(0) = 1

A stochastic system has a = −2σ and γᵢ = 1, and the bound is on the root mean square. A bilinear one
has a = Σ γᵢ²(uᵢ − ūᵢ)² − 2σ, with Σ ūᵢNᵢ moved into A. The manual proves it; the paper does not.
"""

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
    times,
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

    def applied(self, model: Model) -> Model:
        dynamics = model.dynamics.padded(len(self.centre))
        A = combination([1.0, *self.centre], [dynamics.A, *dynamics.N])
        return replace(model, dynamics=replace(dynamics.noise_mixed(self.mix), A=A))


@dataclass(frozen=True, eq=False)
class Fading:
    """One choice of σ, γ and the centre. A stochastic system has no `coupling`."""

    sigma: float
    gamma: float = 1.0
    coupling: Coupling | None = None

    def applied(self, model: Model, B: Matrix) -> Model:
        dynamics = (self.coupling.applied(model) if self.coupling else model).dynamics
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
def log_memory(rate: Squares, source: Squares) -> Array:
    """Return log w at the result's times, from above, for each column of the source."""
    steps = source.steps[:, None]
    rising = np.maximum(rate.top * steps, 0)
    gains = np.minimum(source.top * exprel(-abs(rate.top * steps)), source.mean)
    # Slowing a decay that leaves nothing keeps the sums small, and their rounding with them.
    growth = np.cumsum(np.maximum(rate.mean * steps, -50), axis=0)
    logs = growth + np.logaddexp.accumulate(np.log(gains * steps) + rising - growth)
    return np.vstack([np.full_like(logs[:1], -np.inf), logs + 1e-6])[source.positions]


def log_growth(rate: Squares) -> Array:
    """Return log g at the result's times."""
    return np.append(0, np.cumsum(rate.mean[:, 0] * rate.steps))[rate.positions] + 1e-6


def response_norm(
    solver: Solver, comparison: Comparison, fading: Fading, B: Matrix, reduced_B: Array
) -> float:
    """Return h(B, C), from above."""
    return _norm(
        solver,
        fading.applied(solver.model, B),
        fading.applied(comparison.rom, reduced_B),
        comparison.V,
    )


def initial_norm(
    solver: Solver, comparison: Comparison, fading: Fading, starts: tuple[Array, Array]
) -> float:
    """Return √(2·h(x₀, C)·h(x₀, C(A + σI))), from above."""
    full, rom = (
        fading.applied(model, times(model.dynamics.E, x)[:, None])
        for model, x in zip((solver.model, comparison.rom), starts, strict=True)
    )
    first = _norm(solver, full, rom, comparison.V)
    return float(
        np.sqrt(2 * first) * np.sqrt(_slope_norm(solver, full, rom.explicit(), comparison.V))
    )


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
