"""The bound for a stochastic system that starts from zero (Proposition 4.7 of the paper).

    sup E‖y − ŷ‖ ≤ ℰ_B·‖u‖ + ℰ_Nu·sup‖u(t)‖ + ℰ_G,      with the L² norm ‖u‖ of the input

Each factor is ℰ for that source alone. The paper has the first term; the manual proves the others.
"""

from dataclasses import replace

from .._analyses.solver import Solver
from .._equations.matrices import norm
from .._equations.sources import sources_of
from .._signals.cells import Cells
from .._signals.signal import Signal
from .error_factor import Comparison, error_factor


def mean_error_bound(solver: Solver, comparison: Comparison, signal: Signal | None) -> float:
    """Return the bound; without an input, the ℰ of all sources together."""
    if signal is None:
        return error_factor(solver, comparison)
    return sum(
        error_factor(replace(solver, sources=(source,)), comparison) * _size(source.name, signal)
        for source in sources_of(solver.model.mixed, comparison.rom.mixed)
    )


def _size(source: str, signal: Signal) -> float:
    if source == "Nu":
        return Cells.of(signal).peak
    return norm(signal.norms) if source == "B" else 1.0
