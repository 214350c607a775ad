"""ℰ on [0, T] for a large system, through its projection onto a subspace.

ℰ is a norm of the difference of two impulse responses, and exp(α(T − t)) ≥ 1 on [0, T]. So

    ℰ_T(system, rom) ≤ ℰ_T(projection, rom) + exp(½αT)·ℰ_α(system, projection),

where ℰ_α is the stationary factor with both drifts shifted by −½α. This holds for any subspace.
"""

from dataclasses import replace

import numpy as np

from .._analyses.lowrank_horizon import LowRankHorizonAnalysis
from .._analyses.weighted import shifted
from .._equations.matrices import Array, Matrix, norm, times
from .._equations.model import Model
from .._machine import progress_bar
from .horizon_error import horizon_error_factor
from .lowrank_error import LooseBoundError, lowrank_error_factor

_SHARE = 0.01  # of the bound: a larger second term is worth a better subspace


def lowrank_horizon_error_factor(
    full: LowRankHorizonAnalysis, C: Matrix | None, rom: Model, V: Array | None
) -> float:
    side, best, rest = full.side(), np.inf, np.inf
    weighted = side.weighted
    with progress_bar(None, desc="Bound on the horizon", unit=" subspaces") as bar:
        while True:
            subspace, before = side.subspace, rest
            output = times(C, subspace.V)
            inner = None if V is None else subspace.coordinates(full.model.dynamics.E, V)
            near = horizon_error_factor(side.analysis, output, rom, inner)
            projection = shifted(replace(subspace.model, C=output), weighted.rate)
            rest = lowrank_error_factor(weighted.analysis, C, projection, subspace.V, rough=True)
            rest *= np.exp(weighted.rate * full.horizon / 2)
            best = min(best, float(near + rest))
            bar.update()
            expected = rest  # each refinement gains about a digit
            while _SHARE * near < expected and rest < before / 2 and side.refine():
                expected /= 10
            if side.subspace is subspace:
                break
    # As on the infinite horizon, less than this part of the output's norm does not matter.
    if best - (1 + _SHARE) * near > 1e-4 * norm(times(C, side.gramian.factor)):
        raise LooseBoundError(best)
    return best
