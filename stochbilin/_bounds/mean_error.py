"""The bound for a stochastic system that starts from zero (Proposition 4.7 of the paper).

sup E‖y − ŷ‖ ≤ ℰ·‖u‖,      with the L² norm of the input
"""

from .._analyses.solver import Solver
from .._equations.matrices import norm
from .._signals.signal import Signal
from .error_factor import Comparison, error_factor


def mean_error_bound(solver: Solver, comparison: Comparison, signal: Signal | None) -> float:
    """Return the bound; without an input, ℰ."""
    return error_factor(solver, comparison) * (1.0 if signal is None else norm(signal.norms))
