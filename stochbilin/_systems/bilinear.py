"""Bilinear systems."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .. import _checks
from .._analyses.interface import StationaryAnalysis
from .._analyses.solvers import Settings, Solvers
from .._bounds.exponential import safe_gamma
from .._equations.dense.schur import require_dense_size
from .._equations.dense.stability import NoiseError
from .._equations.dynamics import Model
from .._equations.matrices import Array, dense, is_zero, times
from .._errors import InputError, NotStableError
from .._labels import counted
from .._simulation.ode import Integrator, drift_at, slope
from .._simulation.run import Run
from .._simulation.signals import Signal
from .arguments import Matrices, by_input
from .comparisons import WithComparisons
from .files import WithFiles
from .gramians import Gamma
from .system import derived_name, label_index


class BilinearSystem(WithComparisons, WithFiles, ct.NonlinearIOSystem):
    """The system E x' = A x + B u + Σ Nᵢ x uᵢ, y = C x + D u.

    It is a `control.NonlinearIOSystem`. Its Gramians are those of the stochastic system
    (A, B/γ, Nᵢ/γ), so the methods that use them take an argument `gamma`.

    Parameters
    ----------
    A, B, C, D, E, name, inputs, outputs, states
        As for `StochasticLTI`.
    N : array_like, sequence or dict
        One matrix for each input, with None for a zero matrix; or a dict from an input's index or
        label to its matrix. ``[]`` makes them all zero.

    Examples
    --------
    >>> sb.BilinearSystem(-1, [[1, 0]], N={"valve": 0.5}, inputs=["heat", "valve"], name="tank")
    <BilinearSystem tank: 1 state, 2 inputs, 1 output>
    """

    _bilinear = True

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        N: Any,
        E: Any = None,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
        states: Any = None,
    ) -> None:
        matrices = Matrices.checked(A, B, C, D, E, [] if isinstance(N, Mapping) else N)
        count = matrices.B.shape[1]
        inputs = label_index("input", inputs, count)
        if not matrices.N:
            entries = by_input(N if isinstance(N, Mapping) else {}, list(inputs))
            matrices = replace(matrices, N=_checks.matrix_list("N", entries, matrices.A))
        if len(matrices.N) != count:
            raise InputError(
                f"N must have one entry per input, but has {len(matrices.N)} for "
                f"{counted(count, 'input')}. Pass None for an input that multiplies no state."
            )
        self._set_up(matrices, name, inputs, outputs, states)

    def _init_control(self, name: str | None) -> None:
        ct.NonlinearIOSystem.__init__(
            self, self._slope, self._output, name=name, dt=0, inputs=0, outputs=0, states=0
        )

    def _slope(self, t: float, x: Array, u: Array, params: Any = None) -> Array:
        return slope(self._model, np.ravel(u), np.ravel(x))

    def _output(self, t: float, x: Array, u: Array, params: Any = None) -> Array:
        return times(self._model.C, np.ravel(x)) + self._matrices.D @ np.ravel(u)

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: Any = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """Return the exact linearization at a state and input, as `control.linearize` does.

        Parameters
        ----------
        x0, u0 : array_like
            The state and the input, each whole or as a list of pieces. `x0` may be a
            `control.OperatingPoint`.
        t, params, eps
            Accepted for python-control, and without effect.
        copy_names : bool
            Keep the labels, and derive the name from this system's.
        **kwargs
            A name and labels for the result.

        Examples
        --------
        >>> linear = ct.linearize(sb.BilinearSystem(-1, 1, N=0.5), 2, 1)
        >>> linear.A, linear.B
        (array([[-0.5]]), array([[2.]]))
        """
        require_dense_size(self.nstates, "linearize", "Reduce the system first.")
        if isinstance(x0, ct.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        x = _checks.state("x0", x0, self.nstates)
        u = _checks.state("u0", 0 if u0 is None else u0, self.ninputs, "input")
        dynamics = self._model.dynamics
        B = dense(self.B) + np.array([N @ x for N in self.N]).reshape(self.ninputs, len(x)).T
        A, B = dynamics.solve_mass(drift_at(dynamics, u)), dynamics.solve_mass(B)
        linear = ct.StateSpace(A, B, dense(self.C), dense(self.D), 0, remove_useless_states=False)
        if copy_names:
            self._labelled(linear).name = derived_name(self, "linearized")
        linear.update_names(**kwargs)
        return linear

    def critical_gamma(self, *, solver: str = "auto") -> float:
        """Return the γ above which the Gramians exist.

        Parameters
        ----------
        solver : str
            As in `gramian`.

        Raises
        ------
        NotStableError
            If A is not Hurwitz.
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> round(sb.BilinearSystem(-2, 1, N=3).critical_gamma(), 9)
        1.5
        """
        return float(np.sqrt(self._run(self._settings(solver), lambda it: it.coupling())))

    def _gamma(self, gamma: Gamma, settings: Settings) -> float:
        if gamma is None or not isinstance(gamma, str):
            return 1.0 if gamma is None else _checks.positive("gamma", gamma)
        if gamma != "auto":
            raise InputError(
                f"gamma must be a positive number or 'auto', not {gamma!r}. error_bound also "
                "takes 'best', for a given input."
            )
        return safe_gamma(self._critical(None, settings))

    def _critical(self, rom: Model | None, settings: Settings) -> float:
        coupling = self._solvers.run(Settings(settings.solver), _deciding_coupling)
        if rom is not None:
            coupling = max(coupling, Solvers(rom, True).run(Settings(), _deciding_coupling))
        return float(np.sqrt(coupling))

    def _growth(self, rom: Model, norms: Array) -> float:
        matrices = zip(self.N, rom.dynamics.padded(self.ninputs).N, strict=True)
        multiplying = np.array([not (is_zero(N) and is_zero(M)) for N, M in matrices], bool)
        with np.errstate(over="ignore"):
            return float(np.sum(norms[multiplying] ** 2))

    def simulate(
        self,
        timepts: Any,
        inputs: Any = 0,
        initial_state: Any = 0,
        *,
        method: str = "auto",
        max_step: float | None = None,
        rtol: float = 1e-8,
        atol: Any = None,
    ) -> ct.TimeResponseData:
        """Integrate the system, never stepping over a change in the input's samples.

        Parameters
        ----------
        timepts, inputs, initial_state
            As in `StochasticLTI.simulate`.
        method : str
            "auto" takes SciPy's "Radau" with the exact Jacobian for a small system, and
            "esdirk", a stiff stepper on sparse factors of E − hJ, for a large one. The other
            methods of `scipy.integrate.solve_ivp` can be named too.
        max_step : float, optional
            The longest step.
        rtol, atol : float
            Tolerances for each step. By default `atol` follows the size of the states.

        Returns
        -------
        control.TimeResponseData

        Raises
        ------
        ConvergenceError
            If the integrator fails, or the state overflows.

        Examples
        --------
        >>> response = sb.BilinearSystem(-1, 1, N=0.5).simulate([0, 2], 1)
        >>> response.y.round(6)
        array([[0.      , 1.264241]])
        """
        signal, run = Signal(timepts, inputs, self.ninputs), self._own_run(initial_state)
        states = Integrator.checked(method, max_step, rtol, atol).states(run, signal)
        return ct.TimeResponseData(
            signal.time,
            run.output(states, signal.samples),
            states,
            signal.samples,
            issiso=self.issiso(),
            output_labels=self.output_labels,
            state_labels=self.state_labels,
            input_labels=self.input_labels,
            sysname=self.name,
            title=f"Response of {self.name}",
        )

    def simulate_error(
        self,
        rom: Any,
        timepts: Any,
        inputs: Any = 0,
        initial_state: Any = 0,
        *,
        of: str = "output",
        gamma: Gamma = None,
        method: str = "auto",
        max_step: float | None = None,
        rtol: float = 1e-8,
        atol: Any = None,
    ) -> Any:
        """Simulate the error ‖y − ŷ‖ of reduced models, beside its bound.

        Parameters
        ----------
        rom : system or list of systems
            Each starts at the restricted initial state. This system runs once.
        timepts, inputs, initial_state, method, max_step, rtol, atol
            As in `simulate`.
        of, gamma
            As in `error_bound`.

        Returns
        -------
        SimulatedError or list of SimulatedError

        Examples
        --------
        >>> plant = sb.models.bilinear_heat(5)
        >>> error = plant.simulate_error(plant.reduce_os(4), np.linspace(0, 1, 21), 1)
        >>> bool(error.mean.max() < error.bound)
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        integrator = Integrator.checked(method, max_step, rtol, atol)

        def errors(runs: list[Run]) -> tuple[Any, ...]:
            outputs = (run.output(integrator.states(run, signal), signal.samples) for run in runs)
            full = next(outputs)
            distances = np.array([np.linalg.norm(full - y, axis=0) for y in outputs])
            return distances, np.zeros_like(distances), None

        return self._simulated_errors(rom, signal, initial_state, of, gamma, errors)


def _deciding_coupling(analysis: StationaryAnalysis) -> float:
    """Return the coupling or a bound. Without a Hurwitz A, that of the reachable part, or 0."""
    with suppress(NotStableError):
        return analysis.coupling_bound()
    try:
        analysis.reachability()
    except NotStableError as error:
        return error.coupling if isinstance(error, NoiseError) else 0.0
    return 0.0
