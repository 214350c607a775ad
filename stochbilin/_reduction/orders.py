"""Reduced models of given orders, or of the least order that meets a tolerance, by any method."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._analyses.interface import Analysis
from .._analyses.questions import abscissa, is_stable
from .._analyses.solver import Solver
from .._bounds.error_factor import Comparison, error_factor
from .._equations.matrices import Array
from .._equations.model import Model
from .._errors import ConvergenceError, NotStableError, warn
from .._labels import counted
from .one_sided import by_eigenvalues
from .projection import Step
from .ranking import Method, Ranking, leading_bases
from .weights import with_weights

Reduced = tuple[Model, Step]


def reduce(method: Method, solver: Solver, orders: list[int], tol: float | None) -> list[Reduced]:
    """Return a model for each order or, with `tol`, the smallest whose ℰ is within it."""
    with solver.lock:
        solver = with_weights(solver, method.by_output)
        if tol is None:
            found = solver.run(_of_orders, method, solver, orders)
        else:
            found = [_smallest(method, solver, tol)]
    for rom, _ in found:
        _warn_if_unstable(method, solver, rom)
    return found


def _of_orders(
    analysis: Analysis, method: Method, solver: Solver, orders: list[int]
) -> list[Reduced]:
    highest = max(orders, default=0)
    ranking = _ranking_to(analysis, method, min(highest, analysis.model.n))
    rank = len(ranking.values)
    if highest > rank:
        warn(
            f"order {highest} is more than the system has: the solver resolves "
            f"{counted(rank, method.directions + ' state')}. The reduced model has that many."
        )
    bases = (method.bases(analysis, ranking, min(order, rank)) for order in orders)
    found = [_projected(method, solver, ranking, V, W) for V, W in bases]
    if solver.sources is None or method.bases is leading_bases:
        return found
    # The bases were improved for the weighted G, but must not raise the bound, which is unweighted.
    plain = (_projected(method, solver, ranking, *ranking.bases(rom.n)) for rom, _ in found)
    return [min(pair, key=partial(_factor, solver)) for pair in zip(found, plain, strict=True)]


def _factor(solver: Solver, reduced: Reduced) -> float:
    (rom, step), plain = reduced, replace(solver, initial_states=None, sources=None)
    try:
        return error_factor(plain, Comparison(solver.model.C, rom, step.V))
    except NotStableError:
        return np.inf


def _smallest(method: Method, solver: Solver, tol: float) -> Reduced:
    """Return the first model within `tol`. The bound need not fall, so no order is skipped."""
    plain = replace(solver, initial_states=None, sources=None)
    order, best = 1, (np.inf, 0)
    if solver.model.C is None:  # no projection has ℰ² below the discarded eigenvalues' sum
        values = plain.run(by_eigenvalues).values
        order = max(1, int(np.sum(np.cumsum(values[::-1]) > (1.001 * tol / solver.gamma) ** 2)))
    ranking = solver.run(method.ranking)
    if not len(ranking.values):
        return solver.run(_of_orders, method, solver, [1])[0]
    order = min(order, len(ranking.values))
    while order <= len(ranking.values):
        reduced = _projected(method, solver, ranking, *ranking.bases(order))
        if (bound := _factor(solver, reduced)) <= tol:
            return reduced
        order, best = order + 1, min(best, (bound, order))
        if order > len(ranking.values):
            ranking = solver.run(_ranking_to, method, order)
    raise ConvergenceError(
        f"No order reaches tol={tol:g}. The least bound is {best[0]:.3g}, at order {best[1]}."
    )


def _ranking_to(analysis: Analysis, method: Method, order: int) -> Ranking:
    """Return a ranking of at least `order` directions, if the solver can resolve that many."""
    ranking = method.ranking(analysis)
    while len(ranking.values) < order and analysis.tighten():
        ranking = method.ranking(analysis)
    return ranking


def _projected(method: Method, solver: Solver, ranking: Ranking, V: Array, W: Array) -> Reduced:
    """Project the model as it was given: its noises unmixed, and not scaled by γ."""
    model = solver.model
    inner = model if ranking.basis is None else ranking.basis.model(model)
    rom, V = method.project(inner, ranking, V, W)
    (V, W), starts = ranking.for_own_states(V, W), solver.initial_states is not None
    return rom, Step(model.fingerprint, V, W, method.name, solver.gamma, solver.horizon, starts)


def _warn_if_unstable(method: Method, solver: Solver, rom: Model) -> None:
    """Without a horizon the system counts as stable, since the ranking has used its Gramian."""
    if method.keeps_stability and solver.horizon is None and solver.run(_is_well_conditioned):
        return
    lasting = solver.plain(gamma=solver.gamma)
    if lasting.of(rom).run(_does_not_grow):
        return
    if solver.horizon is not None and _is_like_an_integrator(lasting, rom, solver.horizon):
        return
    if solver.horizon is None or lasting.run(_does_not_grow):
        advice = "a longer horizon or " if solver.horizon else ""
        warn(
            f"The reduced model of order {rom.n} is unstable, although the system is not. "
            f"Try {advice}another order."
        )


def _is_like_an_integrator(solver: Solver, rom: Model, horizon: float) -> bool:
    """A marginal system's pole at 0 may land on either side, which a short run cannot show."""
    return solver.of(rom).run(abscissa) * horizon < 0.01 and not solver.run(is_stable)


def _is_well_conditioned(analysis: Analysis) -> bool:
    return analysis.conditioned()[0] is None


def _does_not_grow(analysis: Analysis) -> bool:
    return analysis.is_stable or analysis.abscissa <= 0
