"""The mean and the covariance together, by stiff time steps. Each stage is a Lyapunov equation."""

from functools import lru_cache

import numpy as np

from .._equations.dense.equation import SchurOperator
from .._equations.factorization import Factorization, factorize
from .._equations.matrices import Array, dense, largest, norm, times
from .._signals.signal import Signal
from . import esdirk
from .deviation import Deviation
from .forces import Forces
from .run import Run
from .sizes import state_norms, state_sizes

_RTOL = 1e-7  # for the embedded method; the result is of one order higher
_STAGE_TOL = 1e-9


def stepped_moments(run: Run, signal: Signal, deviation: Deviation) -> tuple[Array, Array]:
    """Return the outputs' means and variances in rows."""
    equations, n = _Equations(run, signal, deviation), run.model.n
    sizes, C = _sizes(run, signal, deviation), deviation.C
    means, variances = [], []
    for _, y, _, slot in esdirk.steps(
        equations.stage, *equations.start(), signal.stops, sizes, _RTOL
    ):
        if slot >= 0:
            means.append(run.model.observed(y[:n], signal.samples[:, slot]))
            variances.append(_variances(C, y[n:]))
    return np.array(means), np.array(variances)


def _variances(C: Array, S: Array) -> Array:
    return np.vecdot(C @ S.reshape(C.shape[1], -1), C) if S.size else np.zeros(len(C))


def _sizes(run: Run, signal: Signal, deviation: Deviation) -> esdirk.Sizes:
    """Judge each moment as a whole, and by groups of states, whose units may be far apart."""
    n, of_mean, form = run.model.n, state_norms(run, signal), deviation.form

    def whole(y: Array) -> Array:
        return np.append(of_mean(y[:n]), largest(y[n:]))

    if deviation.test is not None or not run.model.dynamics.components.any():
        return whole
    second = state_sizes(run, signal, power=2)
    return lambda y: np.append(whole(y), largest(_variances(form.S, y[n:]) / second))


class _Equations:
    """For the vector [μ; S], with S in the Schur basis. Without noise, S is left out."""

    def __init__(self, run: Run, signal: Signal, deviation: Deviation) -> None:
        self._run, self._signal, self._deviation = run, signal, deviation
        self._dynamics, self._B = run.model.dynamics, dense(run.model.B)
        self._forces = Forces.of(run.model, np.arange(run.model.n))
        additive = deviation.inward(dense(self._forces.constant))
        self._constant = additive @ additive.T
        self._factors = lru_cache(maxsize=4)(self._factor)

    def _factor(self, step: float) -> tuple[Factorization, SchurOperator]:
        drift = factorize(self._dynamics.mass - step * self._dynamics.A)
        return drift, SchurOperator(self._deviation.form, shift=1 / step)

    def _source(self, mean: Array, u: Array) -> Array:
        m, source = self._forces.arguments(mean, u), self._constant
        if self._forces.varying:
            columns = self._deviation.inward(np.column_stack([M @ m for M in self._forces.varying]))
            source = source + np.dot(columns, columns.T.copy())
        return source

    def start(self) -> tuple[Array, Array]:
        """Return the vector for a state that is certain, and its slope."""
        dynamics, mean, u = self._dynamics, self._run.start, self._signal.samples[:, 0]
        source = self._source(mean, u).ravel() if self._run.model.noisy else np.zeros(0)
        slope = dynamics.solve_mass(dynamics.A @ mean + self._B @ u)
        return np.concatenate([mean, 0 * source]), np.concatenate([slope, source])

    def stage(self, t: float, step: float, known: Array) -> Array:
        n, (drift, operator) = self._dynamics.n, self._factors(float(f"{step:.12e}"))
        u = self._signal(t)
        mean = drift.solve(times(self._dynamics.E, known[:n]) + step * (self._B @ u))
        if not self._run.model.noisy:
            return mean
        source = known[n:].reshape(operator.shape) / step + self._source(mean, u)
        if not norm(source) < np.inf:
            return np.full_like(known, np.nan)
        S = operator.solve(source, _STAGE_TOL)
        return np.concatenate([mean, S.ravel()])
