"""The factor ℰ of every bound on the error between two systems (Proposition 4.7 of the paper).

    ℰ² = tr(CPCᵀ) + tr(ĈP̂Ĉᵀ) − 2 tr(CP₂Ĉᵀ),      AP₂ + P₂Âᵀ + Σ NᵢP₂N̂ᵢᵀ + BB̂ᵀ = 0

With Nu or G, B stands for the solver's sources: by default [B, Nu₁ … Nu_q, G].
These traces cancel, so ℰ is found from the `error_system`, in a way that suits each analysis.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._analyses.conditioned import ConditionedAnalysis
from .._analyses.dense import DenseAnalysis
from .._analyses.horizon import HORIZON_LIMIT, HorizonAnalysis
from .._analyses.interface import Analysis
from .._analyses.lowrank import LowRankAnalysis
from .._analyses.lowrank_horizon import LowRankHorizonAnalysis
from .._analyses.solver import Solver, is_large
from .._equations.matrices import Array, Matrix, dense
from .._equations.model import Dynamics, Model
from .._equations.sources import driven, sources_of
from .._errors import warn
from .dense_error import dense_error_factor
from .horizon_error import horizon_error_factor
from .lowrank_error import LooseBoundError, lowrank_error_factor
from .lowrank_horizon_error import lowrank_horizon_error_factor


@dataclass(frozen=True, eq=False)
class Comparison:
    """The output C x of a system against that of `rom`. C = None is the state."""

    C: Matrix | None
    rom: Model
    V: Matrix | None = None  # with x ≈ V x̂. Any gives the same ℰ; a good one avoids cancellation.
    gamma: float = 1.0  # the γ and the horizon that built `rom`
    horizon: float | None = None

    @classmethod
    def with_zero(cls, C: Matrix, inputs: int) -> "Comparison":
        nothing = Dynamics(np.zeros((0, 0)))
        return cls(C, Model(nothing, np.zeros((0, inputs)), np.zeros((C.shape[0], 0))))


def error_factor(solver: Solver, comparison: Comparison, rough: bool = False) -> float:
    """Return an upper bound on ℰ; with the solver's γ, on γ·ℰ_γ. A `rough` one may be 1 % high."""
    sources = solver.sources or sources_of(solver.model.mixed, comparison.rom.mixed)
    solver, rom = replace(solver, sources=sources), driven(comparison.rom, sources)
    if is_large(rom) and solver.horizon is None:
        solver = solver.of(replace(driven(solver.model, sources), C=comparison.C).minus(rom))
        comparison = Comparison.with_zero(solver.model.C, rom.B.shape[1])
        rom = comparison.rom
    rom, V = rom.scaled(solver.gamma), dense(comparison.V)
    try:
        factor = solver.run(error_factor_in, comparison.C, rom, V, rough)
    except LooseBoundError as error:
        [factor] = error.args
        limit = HORIZON_LIMIT if solver.horizon else 5000
        warn(
            "The low-rank solver's bound holds, but may be over 1 % too large: its residuals do "
            f"not fall further. Up to {limit} states, pass solver='dense'."
        )
    return solver.gamma * factor


def error_factor_in(
    analysis: Analysis, C: Matrix | None, rom: Model, V: Array | None, rough: bool = False
) -> float:
    match analysis:
        case ConditionedAnalysis():
            inner = analysis.for_output(C)
            return error_factor_in(inner, inner.model.C, rom, None)
        case HorizonAnalysis():
            return horizon_error_factor(analysis, C, rom, V)
        case LowRankHorizonAnalysis():
            return lowrank_horizon_error_factor(analysis, C, rom, V)
        case LowRankAnalysis():
            return lowrank_error_factor(analysis, C, rom, V, rough)
    assert isinstance(analysis, DenseAnalysis)
    return dense_error_factor(analysis, C, rom, V)
