"""Integration of E x' = (A + Σ uᵢNᵢ) x + B u."""

from itertools import pairwise
from typing import Any, get_args

import numpy as np
from scipy.integrate import solve_ivp

from .. import _checks
from .._equations.dense.schur import require_dense_size
from .._equations.factorization import Factorization, factorize
from .._equations.matrices import EPS, Array, Matrix, combination, dense, largest, times
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, InputError
from .._machine import blas_threads_for, require_memory
from .._signals.mesh import step_counts
from .._signals.pieces import pieces_of
from .._signals.signal import Signal
from .._typing import OdeMethod
from . import esdirk
from .job import is_sparse
from .run import Run
from .sizes import state_norms, state_sizes

_IMPLICIT = ("Radau", "BDF", "LSODA")
_SCIPY_SIZE = 2000  # states, for a sparse system
_SCIPY_MASS_SIZE = 200  # the same with a mass matrix, which makes SciPy's Jacobian dense
_REFINEMENTS = 8
_KEPT_FACTORS = 3


def drift_at(dynamics: Dynamics, u: Array) -> Matrix:
    """Return the Jacobian A + Σ uᵢNᵢ."""
    return combination([1.0, *u], [dynamics.A, *dynamics.N])


def _slope(model: Model, u: Array, x: Array) -> Array:
    """Return E x'."""
    terms = (value * (N @ x) for value, N in zip(u, model.dynamics.N, strict=True) if value)
    return sum(terms, model.dynamics.A @ x + model.B @ u)


def slope(model: Model, u: Array, x: Array) -> Array:
    """Return x'."""
    return model.dynamics.solve_mass(_slope(model, u, x))


def linearized(model: Model, u: Array, x: Array) -> Model:
    """Return the linear model of the deviations from this input and state."""
    B = dense(model.B) + np.array([N @ x for N in model.dynamics.N]).reshape(len(u), len(x)).T
    return model.replaced(A=drift_at(model.dynamics, u), N=(), B=B)


class Integrator:
    def __init__(self, method: Any, max_step: Any, rtol: Any, atol: Any) -> None:
        self.rtol = rtol = _checks.positive("rtol", rtol)
        if not 100 * EPS <= rtol < 1:
            raise InputError(f"rtol must lie between {100 * EPS:.1e} and 1, not at {rtol:g}.")
        self.max_step = _checks.optional_positive("max_step", max_step)
        self.atol = _checks.optional_positive("atol", atol)
        self.method = _checks.choice("method", method, get_args(OdeMethod))

    def states(self, run: Run, signal: Signal) -> Array:
        """Return the state at each time of the signal, in columns."""
        n, dynamics = run.model.n, run.model.dynamics
        size = 3.0 * (n + run.outputs) * len(signal.time)
        require_memory(size, "The states at all times", "Pass fewer timepts.")
        count = step_counts(signal.time, self.max_step).sum()
        require_memory(4 * count, f"A run of {count:.3g} steps", "Raise max_step.")
        if n == 0:
            return np.zeros((0, len(signal.time)))
        for N, peak in zip(dynamics.N, signal.peaks.tolist(), strict=False):
            _checks.require_moderate("N times inputs", max(largest(N) * peak, 1))
        method = self.method
        if method == "auto":
            large = n > (_SCIPY_SIZE if dynamics.E is None else _SCIPY_MASS_SIZE)
            method = "esdirk" if large and is_sparse(dynamics) else "Radau"
        with blas_threads_for(0 if is_sparse(dynamics) else n):
            if method == "esdirk":
                return self._by_esdirk(run, signal)
            return self._by_scipy(run, signal, method)

    def _by_esdirk(self, run: Run, signal: Signal) -> Array:
        mesh = pieces_of(signal, self.max_step, coarse=True).mesh
        sizes = state_norms(run, signal, not self.atol)
        atol = (self.atol or 0.0) / balancing_scale(run.model.dynamics).max()
        stages = _Stages(run.model, signal, sizes, self.rtol / 100)
        first = slope(run.model, signal.samples[:, 0], run.start)
        points = esdirk.steps(stages, run.start, first, mesh, sizes, self.rtol, atol)
        return np.array([x for _, x, _, slot in points if slot >= 0]).T

    def _by_scipy(self, run: Run, signal: Signal, method: str) -> Array:
        """Restart wherever the input may have a corner, so that no step can pass over one."""
        model = run.model
        if method in _IMPLICIT and (
            method == "LSODA" or model.dynamics.E is not None or not is_sparse(model.dynamics)
        ):
            require_dense_size(model.n, f"method={method!r} here", "Pass method='esdirk'.")
            model = model.explicit()
        options: dict[str, Any] = {"rtol": self.rtol}
        options["atol"] = self.atol or self.rtol * state_sizes(run, signal) / 100
        if method in _IMPLICIT:
            options["jac"] = lambda t, x: drift_at(model.dynamics, signal(t))

        def derivative(t: float, x: Array) -> Array:
            if not largest(x) < 1e300:
                raise ConvergenceError(f"The state overflows at t = {t:g}: it is unstable.")
            return slope(model, signal(t), x)

        mesh = signal.stops
        grid = mesh.nodes
        gaps = np.diff(grid)
        if signal.is_function:  # its corners are unknown, so the grid limits the step instead
            kinds = np.floor(np.log2(gaps / gaps.max()) - 0.01)
            corners = np.flatnonzero(np.diff(kinds, prepend=1, append=1))
        else:
            corners = signal.corners()
        states, step = [run.start[:, None]], None
        for first, last in pairwise(corners):
            inner, length = grid[first + 1 : last], grid[last] - grid[first]
            longest = gaps[first:last].min() if signal.is_function else np.inf
            options["max_step"] = min(longest, self.max_step or np.inf)
            with np.errstate(over="ignore", invalid="ignore"):
                solution = solve_ivp(
                    derivative,
                    grid[[first, last]],
                    states[-1][:, -1],
                    method,
                    t_eval=grid[first + 1 : last + 1] if len(inner) else None,
                    first_step=step and min(step, length),
                    **options,
                )
            if not solution.success:
                raise ConvergenceError(
                    f"method={method!r} failed after t = {grid[first]:g}: {solution.message}"
                )
            step = None if len(inner) else 2 * np.diff(solution.t).max()
            states.append(solution.y[:, first - last :].copy())
        return np.hstack(states)[:, mesh.positions]


class _Stages:
    """Solves (E − hJ(t)) x = E b + hBu(t), refining with the factors of an earlier, like stage."""

    def __init__(self, model: Model, signal: Signal, sizes: esdirk.Sizes, tol: float) -> None:
        self._model, self._signal, self._sizes, self._tol = model, signal, sizes, tol
        self._factors: dict[int, tuple[Factorization, float, Array]] = {}

    def __call__(self, t: float, step: float, known: Array) -> Array:
        model, u, E = self._model, self._signal(t), self._model.dynamics.E
        kind = round(2 * np.log2(step) + 0.1)
        if kind in self._factors:
            lu, old_step, old_u = self._factors[kind] = self._factors.pop(kind)
            exact = abs(old_step - step) < self._tol * step and np.array_equal(old_u, u)
            x, previous = known, np.array(np.inf)
            for _ in range(_REFINEMENTS):
                change = lu.solve(times(E, known - x) + step * _slope(model, u, x))
                x, size = x + change, self._sizes(change)
                settled = size <= self._tol * self._sizes(x)
                if exact or settled.all():
                    return x
                if not np.all(settled | (size < previous / 5)):
                    break
                previous = size
        elif len(self._factors) == _KEPT_FACTORS:
            del self._factors[next(iter(self._factors))]
        lu = factorize(model.dynamics.mass - step * drift_at(model.dynamics, u))
        self._factors[kind] = lu, step, u
        return lu.solve(times(E, known) + step * (model.B @ u))
