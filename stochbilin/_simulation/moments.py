"""Exact first and second moments: μ' = Aμ + Bu and S' = 𝓛(S) + Σ Nᵢ μ μᵀ Nᵢᵀ."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._equations.dense.equation import SchurOperator
from .._equations.dense.modal import as_matrix
from .._equations.dense.schur import SchurForm
from .._equations.factorization import Factorization, factorize
from .._equations.matrices import Array, largest, norm, times
from .._errors import InputError
from .._machine import blas_threads_for, require_memory
from .._signals.signal import Signal
from . import esdirk
from .run import Run
from .sizes import state_sizes

MOMENTS_LIMIT = 1000  # states; each stage of each step solves an n×n Lyapunov equation
_RTOL = 1e-7  # for the embedded method; the result is of one order higher
_STAGE_TOL = 1e-9


def exact_moments(run: Run, signal: Signal) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the output."""
    n = run.model.n
    if n > MOMENTS_LIMIT:
        raise InputError(
            f"moments needs dense n×n matrices and is limited to {MOMENTS_LIMIT} states, but the "
            f"system has {n}. Reduce it first, or use simulate."
        )
    require_memory(4.0 * run.outputs * len(signal.time), "The result", "Pass fewer timepts.")
    with blas_threads_for(n):
        form = SchurForm.of(run.model.dynamics)
        equations = _Equations(form, form.into @ run.model.B, signal)
        mean = form.into @ times(run.model.dynamics.E, run.start)
        start, slope = equations.start(mean, signal.time[0])
        sizes = _sizes(run, signal, form, equations)
        points = esdirk.steps(equations.stage, start, slope, signal.panels(), sizes, _RTOL)
        C = times(run.model.C, form.S)
        outputs = [equations.output(C, y) for _, y, _, slot in points if slot >= 0]
    means, variances = np.transpose(outputs, (1, 2, 0))
    return means + run.model.D @ signal.samples, np.sqrt(np.maximum(variances, 0))


def _sizes(run: Run, signal: Signal, form: SchurForm, equations: "_Equations") -> esdirk.Sizes:
    """Judge each moment as a whole, and by groups of states, whose units may be far apart."""

    def whole(y: Array) -> Array:
        return np.array([largest(y[: form.n]), largest(y[form.n :])])

    if not run.model.dynamics.components.any():
        return whole
    first, second = state_sizes(run, signal), state_sizes(run, signal, power=2)

    def by_groups(y: Array) -> Array:
        mean, variance = equations.output(form.S, y)
        return np.array([*whole(y), largest(mean / first), largest(variance / second)])

    return by_groups


class _Equations:
    """In the Schur basis, for the vector [μ; S]. Without noise, S is left out."""

    def __init__(self, form: SchurForm, B: Array, signal: Callable[[float], Array]) -> None:
        self._form, self._B, self._signal = form, B, signal
        self._T = as_matrix(form.T)
        self._noise = [N for N in form.noise if N is not None]
        self._factors = lru_cache(maxsize=4)(self._factor)

    def _factor(self, step: float) -> tuple[Factorization, SchurOperator]:
        drift = factorize(np.eye(self._form.n) - step * self._T)
        return drift, SchurOperator(self._form, shift=1 / step)

    def _source(self, mean: Array) -> Array:
        columns = np.column_stack([N @ mean for N in self._noise])
        return np.dot(columns, columns.T.copy())

    def start(self, mean: Array, t: float) -> tuple[Array, Array]:
        """Return the vector for a state that is certain, and its slope."""
        source = self._source(mean).ravel() if self._noise else np.zeros(0)
        slope = self._T @ mean + self._B @ self._signal(t)
        return np.concatenate([mean, 0 * source]), np.concatenate([slope, source])

    def stage(self, t: float, step: float, known: Array) -> Array:
        n, (drift, operator) = self._form.n, self._factors(float(f"{step:.12e}"))
        mean = drift.solve(known[:n] + step * (self._B @ self._signal(t)))
        if not self._noise:
            return mean
        source = known[n:].reshape(n, n) / step + self._source(mean)
        if not norm(source) < np.inf:
            return np.full_like(known, np.nan)
        S = operator.solve(source, _STAGE_TOL)
        return np.concatenate([mean, S.ravel()])

    def output(self, C: Array, y: Array) -> tuple[Array, Array]:
        n = self._form.n
        variance = np.vecdot(C @ y[n:].reshape(n, n), C) if self._noise else np.zeros(len(C))
        return C @ y[:n], variance
