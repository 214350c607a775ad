"""A small stand-in for a system during a run, on which steps and parameters are tried cheaply.

No result rests on it: it only guides choices, or estimates an error.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._analyses.solver import Solver, is_large
from .._equations.lowrank.lyapunov import IndefiniteError
from .._equations.matrices import Array
from .._errors import NotStableError, StochbilinError
from .balanced import BALANCED
from .one_sided import ONE_SIDED
from .orders import _ranking_to
from .ranking import Ranking

FEW = 30  # outputs or inputs that the low-rank solver takes quickly


@dataclass(frozen=True, eq=False)
class Surrogate:
    ranking: Ranking
    tails: Array  # what each order leaves out, from 0 on, as a part of the largest direction
    grows: bool  # whether the system outgrows a shift of 1/T

    def bases(self, order: int) -> tuple[Array, Array]:
        return self.ranking.for_own_states(*self.ranking.bases(min(order, len(self.tails) - 1)))


def surrogate_of(solver: Solver, duration: float, order: int = 0) -> Surrogate | None:
    """Rank the states of the system, shifted so that it is stable and forgets within the run."""
    model, power, tol = solver.model, 0, solver.tol
    balanced = model.output.shape[0] <= FEW or not (is_large(model) or solver.kind == "lowrank")
    while power < 6:
        shifted = replace(model, dynamics=model.dynamics.shifted(2 * 4**power / duration))
        try:
            rough = replace(solver.of(shifted), tol=tol, proven=False)
            ranking = rough.run(_ranking_to, BALANCED if balanced else ONE_SIDED, order)
        except (NotStableError, IndefiniteError):
            power += 1
        except StochbilinError:
            power, tol = 6 if tol == 1e-3 else power, 1e-3
        else:
            squares = ranking.values**2 if balanced else ranking.values
            tails = np.append(np.cumsum(squares[::-1])[::-1], 0) / (squares.max(initial=0) or 1)
            return Surrogate(ranking, np.sqrt(tails), power > 0)
    return None
