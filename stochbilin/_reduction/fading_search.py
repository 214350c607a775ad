"""The choice of σ, γ and the centre for `error_envelope`.

Hundreds of choices are tried on a small surrogate of the system. The few that lower the envelope
most are then proven on the system itself. A poor surrogate can loosen the bound, never break it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

from .._analyses.solver import Solver, deciding_gamma
from .._bounds.envelope import (
    Coupling,
    Fading,
    initial_error,
    initial_norm,
    log_growth,
    log_memory,
    response_norm,
)
from .._bounds.error_factor import Comparison
from .._equations.dense.equation import SchurOperator
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import abscissa
from .._equations.krylov import arnoldi
from .._equations.matrices import EPS, Array, combination, dense, norm, symmetrized, times
from .._equations.model import Model
from .._errors import ConvergenceError, NotStableError, StochbilinError
from .._machine import progress_bar, single_blas_thread
from .._signals.cells import Cells, Squares
from .surrogate import surrogate_of

_SOLVES = 4  # of the error system, for each of the two terms; each costs a few Gramians
_KRYLOV_STEPS = 12
_FURTHER_STATES = 40  # of the surrogate, beyond those of the reduced model


@dataclass(frozen=True, eq=False)
class _Trial:
    fading: Fading
    margin: float  # by which γ² exceeds the coupling, relative to it
    curve: Array  # the logarithm of the bound on the surrogate, at some of the times
    size: float  # the logarithm of the norm in it
    scales: Array  # of the input's directions


def least_envelope(
    solver: Solver,
    comparison: Comparison,
    starts: tuple[Array, Array],
    cells: Cells,
    multiplying: Array | None,
) -> Array:
    """Return the envelope without D. `multiplying` lists the inputs that have an N, if any can."""
    full, rom = replace(solver.model, C=comparison.C), comparison.rom
    full, rom = (_per_peak(model.mixed, cells.peaks, multiplying) for model in (full, rom))
    directions = cells.directions(np.flatnonzero(cells.peaks))
    full, rom = (replace(model, B=dense(model.B) @ directions) for model in (full, rom))
    # Each proof refines its Gramians as far as it needs.
    solver, comparison = replace(solver.of(full), aim=1e-6), replace(comparison, rom=rom)
    source = cells.squares(directions)
    driven, started = bool(full.B.any() or rom.B.any()), bool(starts[0].any())
    envelope = np.zeros(len(cells.positions))
    if not (driven or started):
        return envelope

    def prove_response(trial: _Trial) -> tuple[float, Array]:
        size = response_norm(
            solver, comparison, trial.fading, full.B * trial.scales, rom.B * trial.scales
        )
        weighted = source.weighted(trial.scales[:, None] ** -2.0)
        return size, log_memory(trial.fading.rate(source), weighted)[:, 0] / 2

    def prove_start(trial: _Trial) -> tuple[float, Array]:
        size = initial_norm(solver, comparison, trial.fading, starts)
        return size, log_growth(trial.fading.rate(source)) / 2

    small, start = _small_error_system(solver, rom, starts, cells, multiplying is not None)
    couplings = [None] if multiplying is None else _couplings(small, cells, multiplying)
    searches = [_Search(small, start, coupling, source) for coupling in couplings]
    terms = [(_Search.responses, prove_response, _SOLVES)] if driven else []
    terms += [(_Search.starts, prove_start, _SOLVES // 2)] if started else []
    beside = np.array(-np.inf)
    for term, prove, most in terms:
        with single_blas_thread(), np.errstate(all="ignore"):
            trials = [trial for search in searches for trial in search.scan(term)]
        with np.errstate(over="ignore", divide="ignore"):
            logs, beside = _proven(trials, prove, most, beside, 1 / cells.steps.sum())
            envelope += np.exp(logs)
    envelope[0] = initial_error(full, rom, starts)
    return envelope


def _per_peak(model: Model, peaks: Array, multiplying: Array | None) -> Model:
    """Return the model for inputs whose peak is 1, so that nothing depends on their units."""
    dynamics = model.dynamics
    if multiplying is not None:
        dynamics = dynamics.padded(len(peaks))
        dynamics = replace(dynamics, N=tuple(p * N for p, N in zip(peaks, dynamics.N, strict=True)))
    return Model(dynamics, dense(model.B) * peaks, model.C)


def _small_error_system(
    solver: Solver, rom: Model, starts: tuple[Array, Array], cells: Cells, bilinear: bool
) -> tuple[Model, Array]:
    """Return a surrogate beside `rom`, and their initial state."""
    full, duration = solver.model, cells.steps.sum()
    if bilinear:
        gamma = 1 / np.sqrt(duration)
        with suppress(ConvergenceError):
            gamma = max(gamma, 1.5 * deciding_gamma(solver))
        solver = replace(solver, gamma=gamma)
    B = np.column_stack([full.B, times(full.dynamics.E, starts[0]) / np.sqrt(duration)])
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    found = surrogate_of(solver.of(replace(full, B=B * solver.gamma)), duration, rom.n + 10)
    if found is None:
        raise ConvergenceError(
            "No envelope was found: the system grows too fast for this time span, or its Gramians "
            "cannot be computed. Pass a shorter time span."
        )
    V, W = found.bases(rom.n + _FURTHER_STATES)
    joint = full.projected(V, W).minus(rom.explicit())
    C = np.linalg.qr(dense(joint.C), mode="r")
    return replace(joint.explicit(), C=C), np.concatenate([W.T @ starts[0], starts[1]])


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


class _Search:
    """The bound's terms on the surrogate, for one centre."""

    def __init__(self, small: Model, start: Array, coupling: Coupling | None, source: Squares):
        self._coupling, self._source = coupling, source.roughly()
        self._rough = coupling and replace(coupling, squares=coupling.squares.roughly())
        self._model, self._start = coupling.applied(small) if coupling else small, start
        self._form = SchurForm.of(self._model.dynamics)
        self._edge = -(self._form.rightmost if coupling else abscissa(self._form) / 2)

    def scan(self, term: Callable[["_Search", float], Iterator[_Trial]]) -> list[_Trial]:
        """Try σ at all distances below its limit, and more closely where the peak is least."""
        trials, duration = list[_Trial](), self._source.steps.sum()
        edge = self._edge if np.isfinite(self._edge) else 0.0

        def peak(position: float) -> float:
            found = [it for it in term(self, edge - np.exp(position)) if it.curve.max() < np.inf]
            trials.extend(found)
            return min((max(it.curve.max(), -1e30) for it in found), default=1e30)

        low = max(0.05 / duration, 0.02 * edge)
        soonest = self._source.steps[: self._source.positions[1]].sum()
        noise = sum(norm(N) ** 2 for N in self._model.dynamics.N) if self._coupling is None else 0
        high = 2 * abs(edge) + max(1 / soonest, min(noise, 100 / duration))
        positions = np.linspace(np.log(low), np.log(high), int(min(2 + np.log2(high / low), 24)))
        best = int(np.argmin([peak(position) for position in positions]))
        span = positions[best] + (positions[1] - positions[0]) * np.array([-1, 1])
        minimize_scalar(peak, bounds=span, options={"xatol": 0.05})
        return trials

    def responses(self, sigma: float) -> Iterator[_Trial]:
        """The adjoint equation gives h for each direction of the input, and so its best scale."""
        form, model = self._form.adjoint.diagonalized, self._model
        series = _Series(form, sigma, model.output.T, [column[None] for column in model.B.T])
        for fading, margin in self._gammas(sigma, series.coupling):
            sizes = series.norms(fading.gamma)
            logs = log_memory(
                replace(fading, coupling=self._rough).rate(self._source), self._source
            )
            scales = logs.max(axis=0) / 4 - np.log(sizes) / 2
            scales = np.exp(np.maximum(scales - scales.max(), -30))
            size = np.log(norm(sizes * scales))
            curve = size + np.logaddexp.reduce(logs[1:] - 2 * np.log(scales), axis=1) / 2
            yield _Trial(fading, margin, curve, size, scales)

    def starts(self, sigma: float) -> Iterator[_Trial]:
        C, A = self._model.output, self._model.dynamics.A
        series = _Series(
            self._form.diagonalized, sigma, self._start[:, None], [C, C @ A + sigma * C]
        )
        for fading, margin in self._gammas(sigma, series.coupling):
            size = np.log(2 * series.norms(fading.gamma).prod()) / 2
            growth = log_growth(replace(fading, coupling=self._rough).rate(self._source))
            yield _Trial(fading, margin, size + growth[1:] / 2, size, np.ones(0))

    def _gammas(self, sigma: float, coupling: float) -> Iterator[tuple[Fading, float]]:
        """Yield choices of γ above the critical one, by what the excess adds to the exponent."""
        steps = self._source.steps
        energy = 0 if self._rough is None else steps @ self._rough.squares.mean[:, 0]
        most = 100 + 4 * abs(sigma) * steps.sum()
        squares = coupling + np.geomspace(0.01, most, 24) / energy if energy else [1.0]
        for square in squares:
            if (margin := square / np.float64(coupling) - 1) > 1e-3:
                yield Fading(sigma, square**0.5, self._coupling), margin


class _Series:
    """The norms h(F, M) for all γ at once: X = Σ (KΠ/γ²)ᵏ K(FFᵀ) lies in one Krylov space."""

    def __init__(self, form: SchurForm, sigma: float, F: Array, outputs: list[Array]) -> None:
        operator, F = SchurOperator(form, shift=-2 * sigma), form.into @ F
        first = operator.substep(F @ F.T)

        def apply(vector: Array) -> Array:
            X = symmetrized(vector.reshape(first.shape))
            return operator.substep(operator.noise_term(X)).ravel()

        self._H, self._traces = np.zeros((1, 1)), np.zeros((len(outputs), 1))
        outputs = [M @ form.S for M in outputs]
        if 0 < norm(first) < np.inf:
            *_, (basis, H) = arnoldi(apply, first.ravel(), min(_KRYLOV_STEPS, first.size))
            self._H = np.nan_to_num(H[:-1])
            self._traces = norm(first) * np.array([basis[:-1] @ (M.T @ M).ravel() for M in outputs])
        # The two systems' outputs cancel, so less than this is rounding.
        self._floors = np.array([10 * EPS * norm(M) ** 2 * norm(first) + 1e-300 for M in outputs])
        self.coupling = max(la.eigvals(self._H).real.max(), 0.0)

    def norms(self, gamma: float) -> Array:
        I = np.eye(len(self._H))
        return np.sqrt(
            abs(self._traces @ np.linalg.solve(I - self._H / gamma**2, I[0])) + self._floors
        )


def _proven(
    trials: list[_Trial],
    prove: Callable[[_Trial], tuple[float, Array]],
    most: int,
    beside: Array,
    slowest: float,
) -> tuple[Array, Array]:
    """Take the least of a few bounds: first for the peak, then for all times.

    Return its logarithm at all times, and at those of the trials, where `beside` is added to it.
    """
    least: Array | None = None
    expected, offset, proofs, failures = np.array(np.inf), 0.0, 0, 0
    failure: StochbilinError = ConvergenceError("No choice of σ and γ gives a finite envelope.")
    with progress_bar(None, desc="Error envelope", unit=" bounds") as bar:
        while trials and proofs < most and failures < (3 if proofs else 10):
            curves = np.minimum(expected, np.array([it.curve for it in trials]) + offset)
            # Six digits below the peak, a gain no longer counts.
            floor = np.maximum(beside, max(expected.max() - 14, -1e30) if proofs else -1e30)
            scores, before = np.logaddexp(curves, floor), np.logaddexp(expected, floor)
            scores = scores.max(axis=1) + scores.mean(axis=1) * (1 if proofs else 1e-4)
            if proofs and not scores.min() < before.max() + before.mean() - 0.03:
                break
            trial = trials.pop(int(np.argmin(scores)))
            try:
                size, logs = prove(trial)
            except (NotStableError, ConvergenceError) as error:
                # The system has a slower mode than the surrogate, or a stronger coupling.
                failure, failures, sigma = error, failures + 1, trial.fading.sigma
                limit = sigma - 0.1 * 2**failures * max(abs(sigma), slowest)
                trials = [
                    it
                    for it in trials
                    if it.fading.sigma < limit and it.margin > 0.01 * 3**failures
                ]
                continue
            offset, proofs = np.log(size + 1e-300) - trial.size, proofs + 1
            expected = np.minimum(expected, trial.curve + offset)
            least = np.minimum(np.inf if least is None else least, np.log(size) + logs)
            bar.update()
    if least is None:
        raise ConvergenceError(f"No envelope was found. {failure}") from failure
    return least, expected
