"""The weight of the additive noise in a reduction.

G and B have different units, so in [B, Nu₁ … Nu_q, G] the input's unit would decide which of them
a basis keeps. G is scaled so that its part of tr(P), or of tr(CPCᵀ), equals that of the input.
"""

from dataclasses import replace

import numpy as np

from .._analyses.interface import Analysis
from .._analyses.solver import Solver
from .._equations.matrices import norm, scaled
from .._equations.sources import sources_of
from .._equations.units import balancing_scale


def with_weights(solver: Solver, by_output: bool) -> Solver:
    *inputs, last = sources_of(solver.model.mixed)
    if last.name != "G":
        return solver
    driving, additive = (
        replace(solver, sources=part, initial_states=None).run(_size, by_output)
        for part in (tuple(inputs), (last,))
    )
    weight = driving / additive if driving and additive else 1.0
    return replace(solver, sources=(*inputs, replace(last, weight=weight)))


def _size(analysis: Analysis, by_output: bool) -> float:
    if not by_output or analysis.model.C is None:
        return float(analysis.reachability.eigenvalues.sum() ** 0.5)
    _, analysis = analysis.conditioned()
    C, Z = analysis.model.output, analysis.reachability.factor
    # A source that the output hardly sees must not be raised until it drowns the other.
    units = balancing_scale(analysis.model.dynamics)
    most = norm(scaled(np.ones(C.shape[0]), C, units)) * norm(Z / units[:, None])
    return max(norm(C @ Z), 1e-5 * most)
