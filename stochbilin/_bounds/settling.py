"""The envelope about the state at which a constant input would leave the systems.

With AX + B = 0, the deviation z = x − Xu has impulses −X du as its source, and the NᵢXu that the
noise or the inputs multiply. So

    ‖e(t)‖ ≤ ‖CXu(t)‖ + the response to du + the response to NᵢXu

Once a step has settled, that is close to the error itself.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._equations.factorization import factorize
from .._equations.matrices import Array, norm, times
from .._equations.model import Model
from .._signals.cells import Cells
from .envelope import Coupling, Term, centred, log_energy, log_peak, log_variation


def settled_terms(
    models: Sequence[Model], coupling: Coupling | None, cells: Cells, directions: Array
) -> tuple[Array, list[Term]]:
    """Return ‖CXu‖ at each time and the other terms, or raise `LinAlgError` if there is no X."""
    models = [centred(model, coupling) for model in models]
    states = [_settled(model) for model in models]
    full, rom = (model.output @ X for model, X in zip(models[:2], states, strict=False))
    u = cells.values @ directions
    static = np.linalg.norm(np.linalg.qr(full - rom, mode="r") @ u.T, axis=0)
    # This covers the rounding of X, and keeps the bound clear of a simulation's own error.
    sizes = sum(abs(model.output) @ abs(X) for model, X in zip(models[:2], states, strict=False))
    static = 1.05 * static + 1e-7 * norm(sizes) * abs(u).max()

    F = tuple(times(model.dynamics.E, X) for model, X in zip(models, states, strict=True))
    terms = [Term(F, cells.speed(directions), log_variation, impulses=True)]
    if any(model.dynamics.noisy for model in models):
        count = max(len(model.dynamics.N) for model in models)
        pairs = zip(models, states, strict=True)
        F = tuple(np.hstack([N @ X for N in it.dynamics.padded(count).N]) for it, X in pairs)
        source = cells.squares(directions).weighted(np.ones((directions.shape[1], 1)))
        if coupling is not None:
            v = coupling.squares
            source = replace(v, mean=v.mean * source.top, top=v.top * source.top)
        terms.append(Term(F, source, log_peak if coupling is None else log_energy))
    return static, terms


def _settled(model: Model) -> Array:
    factors = factorize(model.dynamics.A)
    X = -factors.solve(model.B)
    if not norm(factors.solve(model.dynamics.A @ X + model.B)) <= 1e-9 * norm(X):
        raise np.linalg.LinAlgError("the drift is singular to rounding")
    return X
