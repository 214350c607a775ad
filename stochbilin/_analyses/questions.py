"""What users ask of an analysis directly. Each is a task for `Solver.run`."""

from .._equations.dense.schur import require_dense_size
from .._equations.matrices import Array, norm, times
from .interface import Analysis, Factored


def is_stable(analysis: Analysis) -> bool:
    return bool(analysis.is_stable)


def abscissa(analysis: Analysis) -> float:
    return float(analysis.abscissa)


def critical_gamma(analysis: Analysis) -> float:
    return float(analysis.coupling**0.5)


def gramian(analysis: Analysis, type: str) -> Array:
    if not type.endswith("f"):
        require_dense_size(analysis.model.n, "The Gramian itself", f"Pass type='{type}f'.")
    found = _finished(analysis, dual=type[0] == "o")
    return (found.factor.T if type.endswith("f") else found.matrix).copy()


def h2_norm(analysis: Analysis) -> float:
    _, analysis = analysis.conditioned()
    return norm(times(analysis.model.C, _finished(analysis, dual=False).factor))


def _finished(analysis: Analysis, dual: bool) -> Factored:
    _ = analysis.observability if dual else analysis.reachability
    analysis.finish(dual)
    return analysis.observability if dual else analysis.reachability
