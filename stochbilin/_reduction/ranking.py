"""What a reduction method is: a ranking of directions, and a way to build a model from the best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._analyses.interface import Analysis
from .._equations.dense.conditioning import BalancedBasis
from .._equations.matrices import Array
from .._equations.model import Model


@dataclass(frozen=True, eq=False)
class Ranking:
    """Directions in order of importance."""

    values: Array  # descending; their number is the highest order on offer
    bases: Callable[[int], tuple[Array, Array]]  # V and W of the leading r, with WᵀV = I
    basis: BalancedBasis | None = None  # in which V and W are given, if not in the model's own

    def for_own_states(self, V: Array, W: Array) -> tuple[Array, Array]:
        return (V, W) if self.basis is None else (self.basis.trial(V), self.basis.test(W))


def leading_bases(analysis: Analysis, ranking: Ranking, order: int) -> tuple[Array, Array]:
    return ranking.bases(order)


def truncated(model: Model, ranking: Ranking, V: Array, W: Array) -> tuple[Model, Array]:
    return model.projected(V, W), V


@dataclass(frozen=True)
class Method:
    """The search for a `tol` truncates the ranking: `bases` serves given orders only."""

    name: str  # as files record it
    directions: str  # as in "the solver resolves 3 reachable states"
    ranking: Callable[[Analysis], Ranking]
    bases: Callable[[Analysis, Ranking, int], tuple[Array, Array]] = leading_bases
    project: Callable[[Model, Ranking, Array, Array], tuple[Model, Array]] = truncated  # and its V
    by_output: bool = True  # whether it approximates the output, and not the state
    keeps_stability: bool = False  # on the infinite horizon, in exact arithmetic


def all_values(analysis: Analysis, method: Method) -> Array:
    """Return the values, with a zero for each that rounding hides."""
    values = method.ranking(analysis).values
    return np.pad(values, (0, 0 if analysis.resolution else analysis.model.n - len(values)))


def resolved(values: Array, analysis: Analysis) -> Array:
    """Drop the values that the low-rank solver's residual leaves unknown."""
    return values[values > analysis.resolution * values.max(initial=0)]


def biorthogonal(V: Array, W: Array) -> Array:
    """Return the basis of range(W) with WᵀV = I."""
    return W @ np.linalg.inv(V.T @ W)


def signs(V: Array) -> Array:
    """Return signs that make the bases the same whichever way LAPACK turned them."""
    return np.copysign(1, np.linspace(1, 2, len(V)) ** np.pi @ V)
