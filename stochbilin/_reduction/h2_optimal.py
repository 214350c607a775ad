"""H2-optimal bases, by a fixed-point iteration that starts from balanced truncation.

    AX + XÂᵀ + Σ NᵢXN̂ᵢᵀ + BB̂ᵀ = 0,      AᵀY + YÂ + Σ NᵢᵀYN̂ᵢ + CᵀĈ = 0

Each step takes V from X and W from Y. Fixed points are stationary points of ℰ, but ℰ need not fall
on the way there, so the best stable model met is the result. If the iteration circles, it starts
again from there with shorter steps.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._analyses.dense import DenseAnalysis
from .._analyses.interface import Analysis
from .._bounds.error_factor import error_factor_in
from .._equations.dense.equation import Equation
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import is_stable
from .._equations.matrices import Array, dense, norm, times
from .._errors import ConvergenceError, warn
from .balanced import BALANCED
from .ranking import Ranking, biorthogonal

_STEPS = 200  # of one attempt


@dataclass(frozen=True, eq=False)
class Candidate:
    V: Array
    W: Array
    error: float  # ℰ, or inf if the model is not stable


def optimal_bases(analysis: Analysis, start: Ranking, order: int) -> tuple[Array, Array]:
    """Return V and W in the basis of `start`."""
    _, analysis = analysis.conditioned()
    best, settled = _judged(analysis, *start.bases(order)), True
    if order < len(start.values):
        if isinstance(analysis, DenseAnalysis):
            best, settled = _iterate(analysis, best)
        else:
            V, W, settled = _through_surrogate(analysis, start, order)
            best = min(best, _judged(analysis, V, W), key=lambda candidate: candidate.error)
    if best.error == np.inf:
        raise ConvergenceError(f"No stable model of order {order} was found. Try another order.")
    if not settled:
        warn(f"reduce_h2({order}) did not settle. This is the best model that it met.")
    return best.V, best.W


H2_OPTIMAL = replace(BALANCED, name="h2", bases=optimal_bases)


def _judged(analysis: Analysis, V: Array, W: Array) -> Candidate:
    rom = analysis.model.projected(V, W)
    if not is_stable(SchurForm.of(rom.dynamics)):
        return Candidate(V, W, np.inf)
    return Candidate(V, W, error_factor_in(analysis, analysis.model.C, rom, V))


def _through_surrogate(analysis: Analysis, start: Ranking, order: int) -> tuple[Array, Array, bool]:
    """Iterate on the largest stable balanced truncation, in place of a large model."""
    size = len(start.values)
    while size > order:
        V, W = start.bases(size)
        surrogate = DenseAnalysis(analysis.model.projected(V, W))
        if surrogate.is_stable:
            leading = np.eye(size, order)
            best, settled = _iterate(surrogate, _judged(surrogate, leading, leading))
            return V @ best.V, W @ best.W, settled
        size -= 1 + (size - order) // 4
    return *start.bases(order), False


def _iterate(analysis: DenseAnalysis, best: Candidate) -> tuple[Candidate, bool]:
    for damping in (1.0, 0.5, 0.25):
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            for count, (current, settled) in enumerate(_steps(analysis, best, damping), 1):
                best = min(best, current, key=lambda candidate: candidate.error)
                astray = not current.error <= best.error * (1 + 1e-6) < np.inf
                if settled and not astray:
                    return best, True
                if settled or count == _STEPS or (astray and count % 15 == 0):  # it may come back
                    break
    return best, False


def _steps(
    analysis: DenseAnalysis, current: Candidate, damping: float
) -> Iterator[tuple[Candidate, bool]]:
    """Yield each model, and whether the iteration has come to rest there."""
    calm = 0
    while True:
        V, W, turn = _step(analysis, current, damping)
        previous, current = current, _judged(analysis, V, W)
        change = abs(current.error - previous.error) if current.error < np.inf else np.nan
        calm = calm + 1 if change <= 1e-9 * current.error else 0
        yield current, turn <= 1e-7 or calm == 2


def _step(
    analysis: DenseAnalysis, current: Candidate, damping: float
) -> tuple[Array, Array, float]:
    """Return bases that go the part `damping` of the way to the next, and how far V has turned."""
    basis, model, form = analysis.part
    rom = analysis.model.projected(current.V, current.W)
    small, E = SchurForm.of(rom.dynamics), model.dynamics.E
    cross = Equation(form, small).solve(dense(model.B @ rom.B.T))
    adjoint = Equation(form.adjoint, small.adjoint).solve(model.output.T @ rom.output)
    units, onto = form.scale[:, None], None if basis is None else basis.T
    V = np.linalg.qr(cross / units)[0]
    W = np.linalg.qr(times(None if E is None else E.T, adjoint) * units)[0]
    old_V, old_W = times(onto, current.V) / units, times(onto, current.W) * units
    old = np.linalg.qr(old_V)[0]
    turn = norm(old - V @ (V.T @ old))
    if damping < 1:
        V = np.linalg.qr(old_V + damping * (biorthogonal(old_W, V) - old_V))[0]
        W = old_W + damping * (biorthogonal(old_V, W) - old_W)
    return times(basis, V * units), times(basis, biorthogonal(V, W) / units), turn
