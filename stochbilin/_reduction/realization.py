"""The stable model on the states that the input reaches (Corollary 4.5 of the paper).

They form the smallest subspace that contains the range of B and is invariant under A and every Nᵢ.
"""

from operator import attrgetter

from .._analyses.solver import Solver
from .._equations.matrices import selected
from .._equations.model import Model
from .projection import Step


def stable_realization(solver: Solver) -> tuple[Model, Step]:
    """A choice of states keeps E and the sparsity."""
    model, V = solver.model, solver.run(attrgetter("realization"))
    states = selected(V)
    part = model.projected(V, V) if states is None else model.restricted(states)
    return part, Step(model.fingerprint, V, V, "realization", solver.gamma)
