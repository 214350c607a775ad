"""The least envelope that a few solves can prove.

Hundreds of choices of σ, γ and the centre are tried on a small surrogate of the system. The few
that lower the envelope most are proven on the system itself. A poor surrogate can loosen the bound,
never break it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._analyses.solver import Solver, deciding_gamma
from .._bounds.envelope import (
    Coupling,
    Term,
    centred,
    initial_error,
    log_energy,
    log_growth,
    log_peak,
)
from .._bounds.error_factor import Comparison
from .._bounds.settling import settled_terms
from .._checks import require_moderate
from .._equations.matrices import Array, Matrix, combination, dense, largest, norm, times
from .._equations.model import Model
from .._equations.sources import driven, sources_of
from .._errors import ConvergenceError, NotStableError, StochbilinError
from .._machine import progress_bar
from .._signals.cells import Cells
from .._signals.signal import Signal
from .fading_search import Search, Trial
from .surrogate import Surrogate, surrogate_of

_FURTHER_STATES = 40  # of the surrogate, beyond those of the reduced model


@np.errstate(over="ignore", divide="ignore")
def least_envelope(
    solver: Solver,
    comparison: Comparison,
    starts: tuple[Array, Array],
    signal: Signal,
    D: Matrix,
    multiplying: Array | None,
) -> Array:
    """D is that of the error. `multiplying` lists the inputs that have an N, if any can."""
    cells = Cells.of(signal)
    direct = (1 + 1e-12) * np.hypot.reduce(D @ signal.samples, initial=0)  # above its rounding
    directions = cells.directions(np.flatnonzero(cells.peaks))
    full, rom = (
        _per_peak(model.mixed, cells.peaks, multiplying).with_inputs(lambda B: B @ directions)
        for model in (replace(solver.model, C=comparison.C), comparison.rom)
    )
    # Each term is linear in its source, so it is found for one of size 1.
    push = max(largest(M) for model in (full, rom) for M in (model.B, *model.Nu))
    if not (push or full.forced or rom.forced or starts[0].any()):
        return direct
    push, offset = push or 1.0, largest(starts[0]) or 1.0
    full, rom = (model.with_inputs(lambda B: B / push) for model in (full, rom))
    starts = starts[0] / offset, starts[1] / offset
    solver = replace(solver.of(full), aim=1e-6)  # each proof refines its Gramians as it needs
    small, start = _small_error_system(solver, rom, starts, cells, multiplying is not None)
    couplings = [None] if multiplying is None else _couplings(small, cells, multiplying)
    searches, source = [Search(small, it) for it in couplings], cells.squares(directions)
    prover, models = (
        _Prover(solver, replace(comparison, rom=rom), source.few[1:]),
        (full, rom, small),
    )

    def trials_of(term: Term) -> list[Trial]:
        return [it for search in searches for it in search.trials(term)]

    noise = {"Nu": np.full(len(direct), -np.inf), "G": np.full(len(direct), -np.inf)}
    for part in sources_of(full, rom)[1:]:
        size = source.weighted(np.ones((directions.shape[1], 1)))
        if part.name == "G":
            size = replace(size, mean=np.ones_like(size.mean), top=np.ones_like(size.top))
        term = Term(tuple(dense(part.matrix(model)) for model in models), size, log_peak)
        noise[part.name] = prover.least(term, trials_of(term), 3)
    logs = np.logaddexp(noise["Nu"], np.log(direct) - np.log(push))
    if full.B.any() or rom.B.any():
        trials = trials_of(term := Term(tuple(it.B for it in models), source, log_energy))
        rival = np.min([np.full(len(prover.few), np.inf), *(it.curve for it in trials)], axis=0)
        rival, through = np.logaddexp(rival, logs[prover.few]), (dense(D), signal.samples / push)
        settling = _settling(prover, models, searches, cells, directions, through, rival)
        own = prover.least(term, trials, 3, known=settling, beside=logs[prover.few])
        logs = np.minimum(np.logaddexp(logs, own), settling)
    logs = np.logaddexp(logs + np.log(push), noise["G"])
    if starts[0].any():
        pairs = zip(models, (*starts, start), strict=True)
        F = tuple(times(model.dynamics.E, x)[:, None] for model, x in pairs)
        term = Term(F, source.weighted(np.zeros((directions.shape[1], 1))), log_growth, True)
        free = prover.least(term, trials_of(term), 2, beside=logs[prover.few] - np.log(offset))
        logs = np.logaddexp(logs, free + np.log(offset))
    return np.append(offset * initial_error(full, rom, starts) + direct[0], np.exp(logs[1:]))


def _settling(
    prover: "_Prover",
    models: tuple[Model, ...],
    searches: list[Search],
    cells: Cells,
    directions: Array,
    direct: tuple[Array, Array],
    rival: Array,
) -> Array | float:
    """Return the logarithm of the bound of `settling`, or inf if it gains little on its rival."""
    plans = []
    for search in searches:
        with suppress(np.linalg.LinAlgError, ValueError):  # no settled state, or no trial
            static, terms = settled_terms(models, search.coupling, cells, directions, direct)
            chosen, expected = list[tuple[Term, Trial]](), np.log(static[prover.few])
            for term in terms:
                trials = search.trials(term)
                curves = np.logaddexp(expected, [it.curve for it in trials])
                best = np.argmin(_score(np.minimum(curves, rival)))
                chosen, expected = [*chosen, (term, trials[best])], curves[best]
            plans.append((_score(np.minimum(expected, rival)), static, chosen))
    with suppress(ConvergenceError, ValueError):
        score, static, chosen = min(plans, key=lambda plan: plan[0])
        if score < _score(rival) - 0.2:
            parts = [prover.least(term, [trial], 1) for term, trial in chosen]
            return np.logaddexp.reduce([np.log(static), *parts])
    return np.inf


def _score(curves: Array, all_times: float = 1.0) -> Array:
    """Weigh the peak and the mean of logarithms. Far below the peak, a gain no longer counts."""
    peaks = np.maximum(curves.max(axis=-1), -1e30)
    return peaks + all_times * np.maximum(curves, peaks[..., None] - 14).mean(axis=-1)


@dataclass(frozen=True, eq=False)
class _Prover:
    solver: Solver
    comparison: Comparison
    few: Array  # the times of the trials

    def least(
        self,
        term: Term,
        trials: list[Trial],
        most: int,
        known: Array | float = np.inf,
        beside: Array | float = -np.inf,
    ) -> Array:
        """Return the logarithm of the least of `most` bounds and a `known` one.

        The first is chosen for the peak, the others for all times, by their sum with `beside`.
        """
        least = np.zeros(len(term.source.positions)) + known
        expected, offset, proofs, failures = least[self.few], 0.0, 0, 0
        failure: StochbilinError = ConvergenceError("No choice of σ and γ gives a finite one.")
        with progress_bar(None, desc="Error envelope", unit=" bounds") as bar:
            while trials and proofs < most and failures < (3 if proofs else 10):
                curves = np.minimum(expected, np.array([it.curve for it in trials]) + offset)
                scores = _score(np.logaddexp(curves, beside), 1 if proofs else 1e-4)
                if proofs and not scores.min() < _score(np.logaddexp(expected, beside)) - 0.03:
                    break
                trial = trials.pop(int(np.argmin(scores)))
                try:
                    size, logs = term.bound(
                        self.solver, self.comparison, trial.fading, trial.scales
                    )
                except (NotStableError, ConvergenceError) as error:
                    # The system has a slower mode than the surrogate, or a stronger coupling.
                    failure, failures, sigma = error, failures + 1, trial.fading.sigma
                    limit = sigma - 0.1 * 2**failures * max(abs(sigma), 1 / term.source.steps.sum())
                    margin = 0.01 * 3**failures
                    trials = [it for it in trials if it.fading.sigma < limit and it.margin > margin]
                    continue
                offset, proofs = np.log(size + 1e-300) - trial.size, proofs + 1
                expected = np.minimum(expected, trial.curve + offset)
                least = np.minimum(least, np.log(size) + logs)
                bar.update()
        if not proofs and np.isinf(least[-1]):
            raise ConvergenceError(f"No envelope was found. {failure}") from failure
        return least


def _per_peak(model: Model, peaks: Array, multiplying: Array | None) -> Model:
    """Return the model for inputs whose peak is 1, so that nothing depends on their units."""
    dynamics, model = model.dynamics, model.with_inputs(lambda B: dense(B) * peaks)
    if not (size := max(map(largest, (model.B, *model.Nu)))) < 1e300:
        require_moderate("B times inputs", size)
    if multiplying is not None:
        dynamics = dynamics.padded(len(peaks))
        dynamics = replace(dynamics, N=tuple(p * N for p, N in zip(peaks, dynamics.N, strict=True)))
        require_moderate("N times inputs", max([1.0, *map(largest, dynamics.N)]))
    return replace(model, dynamics=dynamics, D=None)


def _small_error_system(
    solver: Solver, rom: Model, starts: tuple[Array, Array], cells: Cells, bilinear: bool
) -> tuple[Model, Array]:
    """Return a surrogate beside `rom`, and their initial state."""
    full, duration = solver.model, cells.steps.sum()
    start = times(full.dynamics.E, starts[0]) / np.sqrt(duration)
    B = np.column_stack([dense(driven(full).B), start])
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    solver, order = solver.of(full.driven_by(B)), rom.n + 10
    found = _about_mean(solver, cells, order) if bilinear else surrogate_of(solver, duration, order)
    if found is None:
        raise ConvergenceError(
            "No envelope was found: the system grows too fast for this time span, or its Gramians "
            "cannot be computed. Pass a shorter time span."
        )
    V, W = found.bases(rom.n + _FURTHER_STATES)
    joint = full.projected(V, W).minus(rom.explicit())
    C = np.linalg.qr(dense(joint.C), mode="r")
    return replace(joint.explicit(), C=C), np.concatenate([W.T @ starts[0], starts[1]])


def _about_mean(solver: Solver, cells: Cells, order: int) -> Surrogate | None:
    """Return a surrogate of a bilinear system, whose drift may be stable only at the mean input."""
    mean, duration = np.average(cells.levels, 0, cells.steps), cells.steps.sum()
    model = centred(solver.model, Coupling(mean, I := np.eye(len(mean)), cells.squares(I, mean)))
    gamma = 1 / np.sqrt(duration)
    with suppress(ConvergenceError):  # the shift gives a marginal drift a critical γ too
        fading = replace(model, dynamics=model.dynamics.shifted(2 / duration))
        gamma = max(gamma, 1.5 * deciding_gamma(solver.of(fading)))
    for trial in gamma * np.array([1, 30, 1000]):
        scaled = replace(solver.of(replace(model, B=model.B * trial)), gamma=trial)
        if found := surrogate_of(scaled, duration, order):
            return found
    return None


def _couplings(small: Model, cells: Cells, multiplying: Array) -> list[Coupling]:
    """Return one for each centre worth trying: none, the mean, the last level and the middle."""
    levels, found = cells.levels, list[Coupling]()
    middle = (levels.min(axis=0) + levels.max(axis=0)) / 2
    for level in (cells.points[-1, -1], np.average(levels, 0, cells.steps), middle, 0 * middle):
        centre = np.where(np.isin(np.arange(len(level)), multiplying), level, 0)
        if any(np.all(abs(centre - other.centre) < 0.03) for other in found):
            continue
        directions = cells.directions(multiplying, centre)
        squares = cells.squares(directions, centre)
        # γₖ² = ‖Ñₖ‖/‖vₖ‖ makes the exponent least for a given coupling.
        sizes = np.array([norm(combination(it, small.dynamics.N)) for it in directions.T])
        weights = (sizes + 1e-6 * (sizes.max(initial=0) or 1)) / np.sqrt(cells.steps @ squares.mean)
        found.append(
            Coupling(centre, directions / np.sqrt(weights), squares.weighted(weights[:, None]))
        )
    return found
