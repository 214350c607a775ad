"""Bilinear systems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, Unpack, overload

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _plotting
from .. import _typing as tp
from .._analyses import questions
from .._analyses.solver import BilinearSolver, Solver, deciding_gamma, safe_gamma
from .._bounds.error_factor import Comparison
from .._bounds.exponential import exponential_bound, multiplying_inputs
from .._equations.dense.schur import require_dense_size
from .._equations.matrices import Array, Matrix
from .._equations.model import Model
from .._errors import InputError
from .._labels import counted
from .._signals.signal import Signal
from .._simulation import traces
from .._simulation.ode import Integrator, drift_at, linearized, slope
from .._simulation.results import SimulatedError
from .._simulation.run import Run
from . import forms, operands, verdicts
from .arguments import by_input, checked_model, statespace
from .comparisons import own_run, simulated_errors
from .naming import derived_name, label_index, labelled_like
from .operands import Operand
from .system import System


class BilinearSystem(System[ct.TimeResponseData], ct.NonlinearIOSystem):
    """The system E x' = A x + B u + Σ Nᵢ x uᵢ, y = C x + D u.

    It is a `control.NonlinearIOSystem`. Its Gramians are those of the stochastic system
    (A, B/γ, Nᵢ/γ), so the methods that use them take an argument `gamma`.

    Parameters
    ----------
    A, B : array_like or sparse
        The drift and input matrices.
    C, D : array_like or sparse, optional
        The output and feedthrough matrices. By default the output is the state.
    N : array_like, sequence or dict
        One matrix for each input, with None for a zero matrix; or a dict from an input's index or
        label to its matrix. ``[]`` makes them all zero.
    E : array_like or sparse, optional
        An invertible mass matrix.
    name : str, optional
        The name of the system.
    inputs, outputs, states : list of str, optional
        Labels for the signals.
    dt : 0
        Only continuous time is supported.

    Examples
    --------
    >>> sb.BilinearSystem(-1, [[1, 0]], N={"valve": 0.5}, inputs=["heat", "valve"], name="tank")
    <BilinearSystem tank: 1 state, 2 inputs, 1 output>
    """

    _equation = "x' = A x + B u + Σ N[i] x u[i],  y = C x + D u"
    __iter__ = None  # Python would otherwise iterate through __getitem__

    def __init__(
        self,
        A: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None = None,
        D: tp.MatrixLike | None = None,
        *,
        N: tp.Couplings | Mapping[Any, tp.MatrixLike | None],
        E: tp.MatrixLike | None = None,
        name: str | None = None,
        inputs: tp.Labels = None,
        outputs: tp.Labels = None,
        states: tp.Labels = None,
        dt: float = 0,
    ) -> None:
        model = checked_model(A, B, C, D, E, [] if isinstance(N, Mapping) else N)
        count = model.B.shape[1]
        inputs = label_index("input", inputs, count)
        if not model.dynamics.N:
            entries = by_input(N if isinstance(N, Mapping) else {}, list(inputs))
            model = model.replaced(N=_checks.matrix_list("N", entries, model.dynamics.A))
        if len(model.dynamics.N) != count:
            raise InputError(
                f"N must have one entry per input, but has {len(model.dynamics.N)} for "
                f"{counted(count, 'input')}. Pass None for an input that multiplies no state."
            )
        self._set_up(model, name, inputs=inputs, outputs=outputs, states=states)
        self.dt = dt

    @classmethod
    def from_quadratic(
        cls,
        A: tp.MatrixLike,
        H: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None = None,
        *,
        N: tp.Couplings = None,
        **kw: Any,
    ) -> Self:
        """Return the Carleman form of x' = Ax + H(x⊗x) + Bu + Σ Nᵢx uᵢ.

        That is the bilinear system whose n + n² states are x and the products x⊗x, which is
        ``np.kron(x, x)``. Terms of third order are dropped, so it is accurate only while x is
        small. No error bound covers that: the bounds compare a reduced model with the Carleman
        form. Simulate the quadratic model to check the form itself.

        Parameters
        ----------
        A : array_like or sparse
            The linear term, n×n.
        H : array_like or sparse
            The quadratic term, n×n², in which ``H[i, j * n + k]`` multiplies xⱼxₖ in equation i.
            A dense array (n, n, n) is accepted too.
        B : array_like or sparse
            The input matrix, with n rows.
        C : array_like or sparse, optional
            The output matrix, with n columns, or n + n² for an output with quadratic terms. By
            default the output is x.
        N : array_like, sequence or dict, optional
            One matrix n×n for each input, with None for a zero matrix; or a dict from an input's
            index or label to its matrix.
        **kw
            The feedthrough `D`, an invertible mass matrix `E` that multiplies x', `name`, and the
            labels `inputs`, `outputs` and `states` (n of them, from which the products get theirs).

        Returns
        -------
        BilinearSystem
            Its A and N are sparse. To start it at x, pass the state ``np.r_[x, np.kron(x, x)]``.

        Examples
        --------
        Under the step u = 0.1, the model x' = −x − x² + u settles at 0.0916. Its linearization
        settles at 0.1, and its Carleman form comes closer:

        >>> form = sb.BilinearSystem.from_quadratic(-1, -1, 1, states=["x"])
        >>> form.state_labels
        ['x', 'x*x']
        >>> print(f"{form.simulate([0, 20], 0.1).outputs[-1]:.4f}")
        0.0909
        """
        return forms.quadratic(cls, A, H, B, C, N, kw)

    @classmethod
    def from_nonlinear(
        cls,
        sys: ct.NonlinearIOSystem,
        x0: tp.StateLike | ct.OperatingPoint = 0,
        u0: tp.StateLike = 0,
    ) -> Self:
        """Return the Carleman form of a nonlinear system, in deviations from an equilibrium.

        The system is expanded to second order by finite differences. The result is the bilinear
        system whose n + n² states are the deviations x and their products ``np.kron(x, x)``. Its
        inputs and outputs are deviations too. Terms of third order are dropped, so it is accurate
        only near the equilibrium. No error bound covers that: the bounds compare a reduced model
        with the Carleman form. Simulate `sys` to check the form itself.

        Parameters
        ----------
        sys : control.NonlinearIOSystem
            A time-invariant system in continuous time. Its functions are called several hundred
            times for each state and input, also far from the equilibrium, where they may fail.
        x0 : array_like or control.OperatingPoint
            The state at the equilibrium, or the result of `control.find_operating_point`.
        u0 : array_like
            The input at the equilibrium. If it is 0 and `x0` is an operating point, that point's
            input is used.

        Returns
        -------
        BilinearSystem
            With the name and the labels of `sys`.

        Raises
        ------
        InputError
            If the point is not an equilibrium, if `sys` depends on time, or if it has no second
            derivative there, as with ``abs(x)`` or ``x * abs(x)`` at 0.

        Warns
        -----
        UserWarning
            If terms are dropped that a bilinear system cannot hold: those in u², and in the output
            also those in x·u. Also if the derivatives are uncertain.

        Examples
        --------
        A tank that drains through a hole is at rest at the level 1 and the inflow 1. With 0.1 more
        inflow its level rises by 0.21, where the linearization gives 0.2:

        >>> tank = ct.nlsys(lambda t, x, u, params: u - np.sqrt(x), states=["level"], inputs=1)
        >>> form = sb.BilinearSystem.from_nonlinear(tank, 1, 1)
        >>> print(f"{form.simulate([0, 50], 0.1).outputs[-1]:.3f}")
        0.211
        """
        return forms.nonlinear(cls, sys, x0, u0)

    def _init_control(self, name: str | None) -> None:
        ct.NonlinearIOSystem.__init__(
            self, self._slope, self._output, name=name, dt=0, inputs=0, outputs=0, states=0
        )

    # Pickles name these two methods.
    def _slope(self, t: float, x: Array, u: Array, params: Any = None) -> Array:
        return slope(self._model, np.ravel(u), np.ravel(x))

    def _output(self, t: float, x: Array, u: Array, params: Any = None) -> Array:
        return self._model.observed(np.ravel(x), np.ravel(u))

    @cached_property
    def _solver(self) -> Solver:
        return BilinearSolver(self._model)

    def _with_gamma(self, solver: Solver, gamma: tp.Gamma) -> Solver:
        given = _checked_gamma(gamma, "auto")
        number = safe_gamma(deciding_gamma(solver)) if isinstance(given, str) else given or 1.0
        _checks.require_moderate("gamma", number)
        return replace(solver, gamma=number)

    def _bound(
        self, solver: Solver, comparison: Comparison, signal: Signal | None, gamma: tp.BoundGamma
    ) -> float:
        return exponential_bound(solver, comparison, signal, _checked_gamma(gamma, "auto", "best"))

    def _in_class(self, model: Model) -> Model:
        return model.replaced(Nu=())  # which would be terms in u²

    def _multiplying(self, rom: Model) -> Array:
        return multiplying_inputs(self._model, rom)

    def _check_verdict(self, loop: bool = False) -> None:
        verdicts.check(
            self._solver,
            "This result describes the linear part, which is stable, and holds for small inputs "
            "only. With N the system is mean-square unstable at gamma=1: see critical_gamma().",
        )

    def _drift(self, u: Array) -> Matrix:
        return drift_at(self._model.dynamics, u)

    def _response(
        self, timepts: ArrayLike, inputs: tp.Inputs, initial_state: tp.StateLike
    ) -> ct.TimeResponseData:
        return self.simulate(timepts, inputs, initial_state)

    def _joined(self, kind: str, runs: dict[int, ct.TimeResponseData]) -> ct.TimeResponseData:
        return traces.joined(kind, runs)

    def _appended(self, other: object) -> Operand:
        if isinstance(other, BilinearSystem):
            return operands.appended_bilinear(self._operand(), other._operand())
        linear = isinstance(other, ct.StateSpace | ct.TransferFunction)
        if isinstance(other, ct.InputOutputSystem) and not linear:
            raise InputError(
                "A BilinearSystem appends a gain, a StateSpace, a TransferFunction or another "
                f"BilinearSystem, not a {type(other).__name__}."
            )
        return operands.appended_bilinear(self._operand(), Operand.of(other))

    def _subsystem(self, key: object) -> Operand:
        return operands.subsystem(self._operand(), key, bilinear=True)

    def linearize(
        self,
        x0: tp.StateLike | ct.OperatingPoint,
        u0: tp.StateLike | None = None,
        t: float = 0,
        params: Mapping[str, object] | None = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: tp.Labels,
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
        linear = statespace(linearized(self._model, u, x))
        if copy_names:
            labelled_like(linear, self).name = derived_name(self, "linearized")
        linear.update_names(**kwargs)
        return linear

    def critical_gamma(self, *, solver: tp.SolverName = "auto") -> float:
        """Return the γ above which the Gramians exist.

        If A has modes that do not decay and that no input reaches, such as a conserved mass, it
        is that of the other states.

        Parameters
        ----------
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.

        Raises
        ------
        NotStableError
            If an input reaches a mode of A that does not decay.
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> round(sb.BilinearSystem(-2, 1, N=3).critical_gamma(), 9)
        1.5
        """
        return self._solver_for(solver).run(questions.critical_gamma)

    def simulate(
        self,
        timepts: ArrayLike,
        inputs: tp.Inputs = 0,
        initial_state: tp.StateLike = 0,
        *,
        method: tp.OdeMethod = "auto",
        max_step: float | None = None,
        rtol: float = 1e-8,
        atol: float | None = None,
    ) -> ct.TimeResponseData:
        """Integrate the system, never stepping over a change in the input's samples.

        The result's ``plot()`` shows the largest of more than four outputs, or those in
        ``outputs=``.

        Parameters
        ----------
        timepts : array_like
            Increasing times, which may be uneven. The run starts at the first.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            The state at the first time.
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
            With ``time``, ``outputs``, ``states`` and ``inputs``.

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
        signal, run = Signal(timepts, inputs, self.ninputs), own_run(self, initial_state)
        states = Integrator(method, max_step, rtol, atol).states(run, signal)
        return traces.TimeResponseData(
            signal.time,
            run.model.observed(states, signal.samples),
            states,
            signal.samples,
            issiso=self.issiso(),
            output_labels=self.output_labels,
            state_labels=self.state_labels,
            input_labels=self.input_labels,
            sysname=self.name,
            title=_plotting.described("Response", self.name),
        )

    @overload
    def simulate_error(
        self,
        rom: tp.LinearSystem,
        timepts: ArrayLike,
        inputs: tp.Inputs = ...,
        initial_state: tp.StateLike = ...,
        **options: Unpack[tp.OdeOptions],
    ) -> SimulatedError: ...
    @overload
    def simulate_error(
        self,
        rom: Sequence[tp.LinearSystem],
        timepts: ArrayLike,
        inputs: tp.Inputs = ...,
        initial_state: tp.StateLike = ...,
        **options: Unpack[tp.OdeOptions],
    ) -> list[SimulatedError]: ...
    def simulate_error(
        self,
        rom: tp.LinearSystem | Sequence[tp.LinearSystem],
        timepts: ArrayLike,
        inputs: tp.Inputs = 0,
        initial_state: tp.StateLike = 0,
        *,
        of: tp.Of = "output",
        envelope: bool = False,
        gamma: tp.BoundGamma = None,
        method: tp.OdeMethod = "auto",
        max_step: float | None = None,
        rtol: float = 1e-8,
        atol: float | None = None,
    ) -> SimulatedError | list[SimulatedError]:
        """Simulate the error ‖y − ŷ‖ of reduced models, beside its bound.

        Parameters
        ----------
        rom : system or list of systems
            Each starts at the restricted initial state. This system runs once.
        timepts : array_like
            Increasing times, which may be uneven. The run starts at the first.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            The state at the first time.
        of : {"output", "state"}
            "state" takes the error x − Vx̂, for a model that was reduced from this system.
        envelope : bool
            Compute `error_envelope` too. The result holds it, and its plot shows it.
        gamma : float, "auto" or "best", optional
            The γ of the bound. The default is the one that built `rom`, and "best" makes it least.
        method : str
            "auto", "esdirk" for a large sparse system, or one of `scipy.integrate.solve_ivp`.
        max_step : float, optional
            The longest step.
        rtol, atol : float
            The integrator's tolerances. They must be well below the error that is to be seen.

        Returns
        -------
        SimulatedError or list of them
            The error at each time as ``mean``, with ``bound``, ``envelope`` and ``plot()``.

        Examples
        --------
        >>> plant = sb.models.bilinear_heat(5)
        >>> error = plant.simulate_error(plant.reduce_os(4), np.linspace(0, 1, 21), 1)
        >>> bool(error.mean.max() < error.bound)
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        integrator = Integrator(method, max_step, rtol, atol)
        _checked_gamma(gamma, "auto", "best")  # a bad one is refused before the simulation

        def errors(runs: list[Run]) -> list[SimulatedError]:
            outputs = (
                run.model.observed(integrator.states(run, signal), signal.samples) for run in runs
            )
            full = next(outputs)
            distances = (np.hypot.reduce(full - y, initial=0) for y in outputs)
            return [SimulatedError(signal.time, d, np.zeros_like(d), None, None) for d in distances]

        return simulated_errors(self, rom, signal, initial_state, of, gamma, envelope, errors)


def _checked_gamma(gamma: object, *words: str) -> float | str | None:
    if not isinstance(gamma, str):
        number = _checks.optional_positive("gamma", gamma)
        _checks.require_moderate("gamma", number or 0)
        return number
    if gamma not in words:
        raise InputError(
            f"gamma must be a positive number or 'auto', not {gamma!r}. error_bound also takes "
            "'best', for a given input."
        )
    return gamma
