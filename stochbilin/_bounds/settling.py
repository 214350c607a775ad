"""The envelope about the state at which a constant input would leave the systems.

With AX + B = 0, the deviation z = x − Xu has impulses −X du as its source, and the (NᵢX + Nuᵢ)u
that the noise or the inputs multiply. So

    ‖e(t)‖ ≤ ‖(CX + D)u(t)‖ + the response to du + the response to (NᵢX + Nuᵢ)u

Once a step has settled, that is close to the error itself.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._equations.factorization import solve_accurately
from .._equations.matrices import Array, norm, times
from .._equations.model import Model
from .._signals.cells import Cells
from .envelope import Coupling, Term, centred, log_energy, log_peak, log_variation


def settled_terms(
    models: Sequence[Model],
    coupling: Coupling | None,
    cells: Cells,
    directions: Array,
    direct: tuple[Array, Array],
) -> tuple[Array, list[Term]]:
    """Return the first term at each time and the others, or raise `LinAlgError` if there is no X.

    `direct` holds D, and the samples of the input that it multiplies.
    """
    models = [centred(model, coupling) for model in models]
    states = [-solve_accurately(model.dynamics.A, model.B, 1e-9) for model in models]
    full, rom = (model.output @ X for model, X in zip(models[:2], states, strict=False))
    u = cells.values @ directions
    gains = np.linalg.qr(np.hstack([full - rom, direct[0]]), mode="r")
    static = np.hypot.reduce(gains @ np.vstack([u.T, direct[1]]), initial=0)
    # This covers the rounding of X, and keeps the bound clear of a simulation's own error.
    sizes = sum(abs(model.output) @ abs(X) for model, X in zip(models[:2], states, strict=False))
    static = 1.05 * static + 1e-7 * norm(sizes) * abs(u).max()

    F = tuple(times(model.dynamics.E, X) for model, X in zip(models, states, strict=True))
    terms = [Term(F, cells.speed(directions), log_variation, impulses=True)]
    if any(model.dynamics.noisy or model.Nu for model in models):
        count = max(len(model.Nu or model.dynamics.N) for model in models)
        forces = [_forces(model, X, count) for model, X in zip(models, states, strict=True)]
        used = forces[0].any(axis=0) | forces[1].any(axis=0)
        F = tuple(it[:, used] if used.any() else it for it in forces)
        source = cells.squares(directions).weighted(np.ones((directions.shape[1], 1)))
        if coupling is not None:
            v = coupling.squares
            source = replace(v, mean=v.mean * source.top, top=v.top * source.top)
        terms.append(Term(F, source, log_peak if coupling is None else log_energy))
    return static, terms


def _forces(model: Model, X: Array, count: int) -> Array:
    pairs = zip(model.dynamics.padded(count).N, model.input_noise(count), strict=True)
    return np.hstack([N @ X + Nu for N, Nu in pairs])
