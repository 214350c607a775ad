"""Linear systems with multiplicative, input-dependent and additive noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any, NoReturn, Self, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .. import _typing as tp
from .._analyses.solver import Solver
from .._bounds.error_factor import Comparison
from .._bounds.mean_error import mean_error_bound
from .._equations.connections import separated, state_feedback
from .._equations.matrices import Array, Matrix, read_only
from .._equations.model import Model, covariance_root
from .._equations.stratonovich import ito_form
from .._errors import DropsNoiseError, InputError
from .._labels import counted
from .._signals.signal import Signal
from .._simulation.moments import exact_moments
from .._simulation.montecarlo import Options, monte_carlo
from .._simulation.noise import Noise
from .._simulation.results import Ensemble, Moments, SimulatedError, stacked_moments
from .._simulation.run import Run
from . import design, dispatch, operands, verdicts
from .arguments import checked_model
from .comparisons import own_run, simulated_errors
from .naming import given_labels, given_name
from .operands import Operand
from .system import Connectable, System


class StochasticLTI(System[Moments]):
    """The Itô system E dx = (A x + B u) dt + Σ (Nᵢ x + Nuᵢ u + Gᵢ) dWᵢ, y = C x + D u.

    It is a `control.InputOutputSystem`, which python-control's simulators refuse rather than drop
    the noise. It keeps read-only float64 copies of its matrices, and sparse ones stay sparse.

    Parameters
    ----------
    A, B : array_like or sparse
        The drift and input matrices.
    C, D : array_like or sparse, optional
        The output and feedthrough matrices. By default the output is the state.
    N : array_like or sequence
        Noise that grows with the state, one matrix for each of the q noises: a single matrix, a
        sequence with None for a zero matrix, or an array (q, n, n). ``[]`` means none. It may be
        left out only beside `Nu` or `G`.
    Nu : array_like or sequence, optional
        Noise that grows with the input, in the forms of `N`, with matrices of B's shape.
    G : array_like or sparse, optional
        Additive noise, n×q: the column Gᵢ belongs to the same noise as Nᵢ and Nuᵢ.
    E : array_like or sparse, optional
        An invertible mass matrix. Every result is that of the equation multiplied by E⁻¹.
    covariance : array_like, optional
        The covariance of W per unit time, which may be singular. The default is the identity.
    name : str, optional
        The name of the system.
    inputs, outputs, states : list of str, optional
        Labels, as in python-control.
    dt : 0
        Accepted as in python-control. Only continuous time is supported.

    Examples
    --------
    >>> sb.StochasticLTI([[-1, 1], [0, -2]], [0, 1], [1, 0], N=[[0, 1], [0, 0]], name="plant")
    <StochasticLTI plant: 2 states, 1 input, 1 output, 1 noise>

    A random stiffness, and a random force that is independent of it:

    >>> A, N1, g = [[0, 1], [-4, -1]], [[0, 0], [-1, 0]], np.array([0, 0.1])
    >>> sb.StochasticLTI(A, [0, 1], N=[N1, None], G=np.c_[0 * g, g]).nnoises
    2
    """

    __array_ufunc__ = None  # NumPy then leaves ``array * system`` to __rmul__
    __iter__ = None  # Python would otherwise iterate through __getitem__

    def __init__(
        self,
        A: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None = None,
        D: tp.MatrixLike | None = None,
        *,
        N: tp.Couplings | EllipsisType = ...,
        Nu: tp.Couplings = None,
        G: tp.MatrixLike | None = None,
        E: tp.MatrixLike | None = None,
        covariance: tp.MatrixLike | None = None,
        name: str | None = None,
        inputs: tp.Labels = None,
        outputs: tp.Labels = None,
        states: tp.Labels = None,
        dt: float = 0,
    ) -> None:
        if N is ... and Nu is None and G is None:
            raise TypeError("StochasticLTI needs its noise: pass N, Nu or G, or N=[] for none.")
        model = checked_model(A, B, C, D, E, [] if N is ... else N, covariance, Nu, G)
        self._set_up(model, name, inputs=inputs, outputs=outputs, states=states)
        self.dt = dt

    @classmethod
    def from_stratonovich(
        cls,
        A: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None = None,
        D: tp.MatrixLike | None = None,
        **kw: Any,
    ) -> Self:
        """Return the Itô form of a Stratonovich system: its drift is A + ½ Σ Kᵢⱼ Nᵢ E⁻¹ Nⱼ.

        Likewise B gains ½ Σ Kᵢⱼ Nᵢ E⁻¹ Nuⱼ, where K is the covariance. If G would add a constant
        in that way, the system is refused.

        Parameters
        ----------
        A, B : array_like or sparse
            The drift and input matrices.
        C, D : array_like or sparse, optional
            The output and feedthrough matrices. By default the output is the state.
        **kw
            The noise `N`, `Nu`, `G` and `covariance`, the mass matrix `E`, and a name and labels.
            Above 5000 states E must be diagonal, or the drift would be dense.

        Examples
        --------
        >>> sb.StochasticLTI.from_stratonovich(-1, 1, N=1).A
        array([[-0.5]])
        """
        given = cls(A, B, C, D, **kw)
        return cls._assemble(ito_form(given._matrices), given.name, None, **given_labels(given))

    @property
    def _equation(self) -> str:
        terms = {"Nu": "Nu[i] u", "G": "G[:, i]"}
        noise = " + ".join(["N[i] x", *map(terms.__getitem__, self._matrices.forced)])
        noise = f"({noise})" if self._matrices.forced else noise
        return f"dx = (A x + B u) dt + Σ {noise} dW[i],  y = C x + D u"

    @property
    def nnoises(self) -> int:
        """The number of noises.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=[0.5, 0.2]).nnoises
        2
        """
        return self._matrices.noises

    @property
    def Nu(self) -> tuple[tp.Stored, ...]:
        """The matrices of the noise that grows with the input: one for each noise.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, Nu=0.2).Nu
        (array([[0.2]]),)
        """
        return tuple(map(read_only, self._matrices.input_noise(self.nnoises)))

    @property
    def G(self) -> tp.Stored:
        """The matrix of the additive noise, with a column for each noise.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, G=0.2).G
        array([[0.2]])
        """
        return read_only(self._matrices.additive_noise(self.nnoises))

    @property
    def covariance(self) -> tp.Floats:
        """The covariance of the noises per unit time.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).covariance
        array([[1.]])
        """
        return read_only(self._matrices.noise_covariance)

    @property
    def params(self) -> NoReturn:
        """Refuse python-control's interconnections, which ask each subsystem for this.

        :meta private:
        """
        raise DropsNoiseError(
            f"python-control cannot connect the StochasticLTI {self.name} without dropping its "
            "noise. Connect it to linear systems with +, * and its own feedback method: "
            "(plant * K).feedback() closes the loop of control.feedback(K, plant). "
            "to_statespace() gives the mean dynamics."
        )

    def _sizes(self) -> list[str]:
        return [*super()._sizes(), counted(self.nnoises, "noise")]

    def _with_gamma(self, solver: Solver, gamma: tp.BoundGamma) -> Solver:
        if gamma is not None:
            raise InputError("gamma applies to a BilinearSystem only.")
        return solver

    def _bound(
        self, solver: Solver, comparison: Comparison, signal: Signal | None, gamma: tp.BoundGamma
    ) -> float:
        return mean_error_bound(self._with_gamma(solver, gamma), comparison, signal)

    def _multiplying(self, rom: Model) -> None:
        return None

    def _check_verdict(self, loop: bool = False) -> None:
        verdicts.check(
            self._solver,
            "This result describes the mean, which is stable. But the noise makes the system "
            "mean-square unstable: see spectral_abscissa().",
        )
        if loop:
            verdicts.check_loop(self._model)

    def _drift(self, u: Array) -> Matrix:
        return self._model.dynamics.A

    def _response(
        self, timepts: ArrayLike, inputs: tp.Inputs, initial_state: tp.StateLike
    ) -> Moments:
        return self.moments(timepts, inputs, initial_state)

    def _joined(self, kind: str, runs: dict[int, Moments]) -> Moments:
        if len(runs) == 1:
            return next(iter(runs.values()))
        return stacked_moments({self.input_labels[i]: run for i, run in runs.items()})

    def _appended(self, other: object) -> Operand:
        return operands.appended(self._operand(), _operand(other))

    def _subsystem(self, key: object) -> Operand:
        return operands.subsystem(self._operand(), key)

    def linearize(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, since the result would have no noise. `to_statespace` gives the mean dynamics.

        Examples
        --------
        >>> ct.linearize(sb.StochasticLTI(-1, 1, N=0.5), 0, 0)
        Traceback (most recent call last):
        stochbilin.InputError: linearize would lose ... call to_statespace().
        """
        dispatch.refuse_conversion(self, "linearize", "to_statespace()")

    def dynamics(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, since a noisy state has no derivative. `simulate` and `moments` follow it.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).dynamics(0, [1], [0])
        Traceback (most recent call last):
        stochbilin.InputError: dynamics would lose ... call to_statespace().dynamics(t, x, u).
        """
        dispatch.refuse_conversion(self, "dynamics", "to_statespace().dynamics(t, x, u)")

    def simulate(
        self,
        timepts: ArrayLike,
        inputs: tp.Inputs = 0,
        initial_state: tp.StateLike = 0,
        *,
        samples: int = 1000,
        seed: tp.Seed = None,
        method: tp.Scheme = "auto",
        rtol: float = 0.01,
        max_step: float | None = None,
        keep: int = 10,
        increments: ArrayLike | None = None,
        noise: tp.Sampler | None = None,
        executor: tp.Workers = None,
        progress: bool | None = None,
    ) -> Ensemble:
        """Simulate many paths and return their statistics, in memory that `samples` does not raise.

        Parameters
        ----------
        timepts : array_like
            Increasing times, which may be uneven. The system starts at the first.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            The state at the first time.
        samples : int
            The number of paths.
        seed : int or numpy.random.Generator, optional
            One seed gives the same numbers for any number of threads or workers.
        method : {"auto", "implicit-euler", "itoEuler", "itoSRI2"}
            "auto" computes the mean exactly, and each path's deviation from it by the trapezoid
            rule, with steps that it chooses. The others step from one of `timepts` to the next:
            the implicit Euler scheme, and sdeint's explicit schemes for equal steps.
        rtol : float
            For "auto": the scheme's error in each output's mean and standard deviation, as a part
            of their peaks. An output under a hundredth of the largest is judged at that size.
        max_step : float, optional
            Split the intervals of `timepts` into steps of at most this length.
        keep : int
            How many whole paths to return.
        increments : array_like, optional
            The ΔW to use, as (samples, steps, nnoises). They are taken as they are, so they
            should have the covariance of the system times the step. They fix the steps, so the
            default method then is "implicit-euler".
        noise : CompoundPoisson or callable, optional
            The default is a Wiener process. ``noise(rng, step, shape)`` returns independent
            increments of mean 0 and variance `step`, an array that broadcasts to `shape`. The
            system's covariance is applied on top.
        executor : dask.distributed.Client or concurrent.futures.Executor, optional
            Where to run. The default is threads on all cores.
        progress : bool, optional
            Show a progress bar. By default only long interactive runs do.

        Returns
        -------
        Ensemble
            The outputs' ``mean`` and ``std`` at each time, some ``paths``, and ``plot()``.

        Raises
        ------
        ConvergenceError
            If paths overflow.

        Warns
        -----
        UserWarning
            If "auto" meets its limit of steps before `rtol`; if a named method is off by over a
            tenth of the peak; or if heavy tails make the sample untrustworthy.

        Examples
        --------
        >>> plant = sb.StochasticLTI(-1, 1, N=0.5)
        >>> ensemble = plant.simulate([0, 1], initial_state=1, seed=1)
        >>> bool(abs(ensemble.mean[0, -1] - np.exp(-1)) < 0.03)
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        source = Noise.checked(covariance_root(self.covariance), noise, increments, samples, seed)
        options = Options(method, rtol, max_step, keep, executor, progress)
        found = monte_carlo([own_run(self, initial_state)], signal, source, options)
        return Ensemble(
            signal.time,
            found.mean.T.copy(),
            found.std.T.copy(),
            found.paths.transpose(1, 2, 0),
            source.samples,
            source.seed,
            self.output_labels,
            self.name,
            found.step,
            found.step_error,
        )

    @overload
    def simulate_error(
        self,
        rom: tp.LinearSystem,
        timepts: ArrayLike,
        inputs: tp.Inputs = ...,
        initial_state: tp.StateLike = ...,
        **options: Unpack[tp.MonteCarloOptions],
    ) -> SimulatedError: ...
    @overload
    def simulate_error(
        self,
        rom: Sequence[tp.LinearSystem],
        timepts: ArrayLike,
        inputs: tp.Inputs = ...,
        initial_state: tp.StateLike = ...,
        **options: Unpack[tp.MonteCarloOptions],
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
        samples: int = 1000,
        seed: tp.Seed = None,
        method: tp.Scheme = "auto",
        rtol: float = 0.01,
        max_step: float | None = None,
        keep: int = 0,
        increments: ArrayLike | None = None,
        noise: tp.Sampler | None = None,
        executor: tp.Workers = None,
        progress: bool | None = None,
    ) -> SimulatedError | list[SimulatedError]:
        """Simulate the mean error E‖y − ŷ‖ of reduced models under the same noise, with its bound.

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
        samples : int
            The number of paths.
        seed : int or numpy.random.Generator, optional
            Makes the run repeatable.
        method : {"auto", "implicit-euler", "itoEuler", "itoSRI2"}
            "auto" chooses its own steps. The others step from one of `timepts` to the next.
        rtol : float
            For "auto": the scheme's error in the curve of the mean error, as a part of its peak.
        max_step : float, optional
            The longest step.
        keep : int
            Without effect, since no paths are returned.
        increments : array_like, optional
            The ΔW to use, as (samples, steps, nnoises). The default method then is
            "implicit-euler".
        noise : CompoundPoisson or callable, optional
            Another noise than Wiener's. ``noise(rng, step, shape)`` returns its increments.
        executor : dask.distributed.Client or concurrent.futures.Executor, optional
            Where to run, in place of threads on all cores.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        SimulatedError or list of them
            The error at each time as ``mean``, with ``bound``, ``envelope`` and ``plot()``.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> error = plant.simulate_error(plant.reduce_os(4), np.linspace(0, 1, 65), 1, seed=1)
        >>> bool(error.mean.max() < error.bound)
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        source = Noise.checked(covariance_root(self.covariance), noise, increments, samples, seed)
        options = Options(method, rtol, max_step, keep, executor, progress)

        def errors(runs: list[Run]) -> list[SimulatedError]:
            if any(run.model.noisy for run in runs) and not self.nnoises:
                raise InputError("rom has noise and this system has none: swap the two.")
            found = monte_carlo(runs, signal, source, options)
            means, stderrs = found.mean.T.copy(), found.std.T / np.sqrt(source.samples)
            details = source.seed, found.step, found.step_error
            return [
                SimulatedError(signal.time, mean, stderr, None, *details)
                for mean, stderr in zip(means, stderrs, strict=True)
            ]

        return simulated_errors(self, rom, signal, initial_state, of, None, envelope, errors)

    def moments(
        self, timepts: ArrayLike, inputs: tp.Inputs = 0, initial_state: tp.StateLike = 0
    ) -> Moments:
        """Return the output's mean and standard deviation from their differential equations.

        There is no sampling, and stiff or unstable systems are fine. The means and variances are
        accurate to about 1e-6 of their peaks. Above 1000 states the system should be sparse: its
        covariance is then kept in a subspace, which grows until they change by less than 1e-4.

        Parameters
        ----------
        timepts : array_like
            Increasing times, which may be uneven. The run starts at the first.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            The state at the first time.

        Returns
        -------
        Moments
            The outputs' ``mean`` and ``std`` at each time, and ``plot()``.

        Examples
        --------
        >>> moments = sb.StochasticLTI(-1, 1, N=1).moments([0, 1], initial_state=1)
        >>> bool(np.allclose(moments.mean**2 + moments.std**2, np.exp(-moments.time)))
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        run = replace(own_run(self, initial_state), model=self._model.mixed)
        return Moments(signal.time, *exact_moments(run, signal), self.output_labels, self.name)

    def __neg__(self) -> Self:
        return self.__rmul__(-1)

    def __add__(self, other: Connectable) -> Self:
        return self._connected(operands.parallel, self, other)

    def __radd__(self, other: Connectable) -> Self:
        return self._connected(operands.parallel, other, self)

    def __sub__(self, other: Connectable) -> Self:
        return self._connected(operands.difference, self, other)

    def __rsub__(self, other: Connectable) -> Self:
        return self._connected(operands.difference, other, self)

    def __mul__(self, other: Connectable) -> Self:
        return self._connected(operands.series, other, self)

    def __rmul__(self, other: Connectable) -> Self:
        return self._connected(operands.series, self, other)

    def __truediv__(self, other: float) -> Self:
        if not isinstance(other, operands.KINDS):
            return NotImplemented
        divisor = _checks.number("The divisor", other)
        if divisor == 0:
            raise InputError("The divisor must not be zero.")
        # python-control scales the input, which would leave the additive noise as it is.
        return (self.__rmul__ if "G" in self._model.forced else self.__mul__)(1 / divisor)

    def feedback(self, other: Connectable = 1, sign: float = -1) -> Self:
        """Close a loop: the input becomes r + sign·other(y), and the result maps r to y.

        Parameters
        ----------
        other : float, matrix, StateSpace, TransferFunction or StochasticLTI
            The return path. One with a single input and output acts on each channel of a square
            system. A stochastic one shares this system's noise: see `independent`.
        sign : float
            -1 for negative feedback, 1 for positive.

        Returns
        -------
        StochasticLTI
            With this system's inputs and outputs. Its states come before those of `other`.

        Raises
        ------
        ValueError
            If the sizes do not fit, or the feedthroughs make I − sign·D₂D₁ singular.

        Examples
        --------
        >>> plant = sb.StochasticLTI(-1, 1, N=1.5)
        >>> plant.is_mean_square_stable(), plant.feedback(2).is_mean_square_stable()
        (False, True)
        >>> (plant * ct.tf(1, [1, 0])).feedback().nstates
        2
        """
        return self._built(
            operands.loop(_operand(self), _operand(other), _checks.number("sign", sign))
        )

    def state_feedback(self, K: tp.MatrixLike) -> Self:
        """Close the loop u = v − Kx. The result has the input v, and the same states and outputs.

        Its matrices are A − BK, Nᵢ − NuᵢK and C − DK. The others stay as they are.

        Parameters
        ----------
        K : array_like or sparse
            The gain, with a row for each input and a column for each state. For a gain that was
            designed on a reduced model, pass ``K @ rom.projection.W.T``.

        Examples
        --------
        >>> plant = sb.StochasticLTI(-1, 1, N=1.5)
        >>> plant.is_mean_square_stable(), plant.state_feedback(2).is_mean_square_stable()
        (False, True)
        """
        K = _checks.matrix("K", K, (-1, 1) if self.nstates == 1 else (1, -1))
        _checks.require_shape("K", K, (self.ninputs, self.nstates), "(inputs by states)")
        with np.errstate(over="ignore", invalid="ignore"):
            model = state_feedback(self._matrices, K)
        return self._assemble(model, None, None, **given_labels(self))

    def hinf_norm(self, rtol: float = 1e-6) -> float:
        """Return the H∞ norm: the largest gain from u to y in the norm √(E∫‖·‖²dt).

        It counts N, Nu and D. The additive noise G plays no part. ``(plant - rom).hinf_norm()`` is
        the gain of a reduced model's error.

        Parameters
        ----------
        rtol : float
            The relative accuracy.

        Raises
        ------
        NotStableError
            If the system is not mean-square stable.
        ConvergenceError
            If rounding errors keep the norm from being found to `rtol`.
        InputError
            If the system has more than 2000 states. Reduce it first.

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1).hinf_norm(), 4)
        2.0
        """
        return design.hinf_norm(self, rtol)

    def _connected(self, connect: Callable[[Operand, Operand], Operand], *both: object) -> Self:
        if not all(isinstance(it, operands.KINDS) for it in both):
            return NotImplemented
        return self._built(connect(*map(_operand, both)))


def _operand(value: object) -> Operand:
    if isinstance(value, StochasticLTI):
        return value._operand()
    return Operand.of(value)


def independent(a: StochasticLTI, b: StochasticLTI) -> tuple[StochasticLTI, StochasticLTI]:
    """Return two stochastic systems with separate noises, for connecting or comparing them.

    Systems otherwise share their noise. Both results have the noises of `a` followed by those of
    `b`, and each has zeros in N, Nu and G for the other's.

    Parameters
    ----------
    a, b : StochasticLTI
        They may differ in the number of noises and in their covariance.

    Returns
    -------
    tuple of StochasticLTI
        Each behaves as before on its own, and keeps its name and labels.

    Examples
    --------
    >>> plant = sb.StochasticLTI(-1, 1, N=1)
    >>> round((plant - plant).h2_norm(), 6)
    0.0
    >>> first, second = sb.independent(plant, plant)
    >>> round((first - second).h2_norm(), 6)
    1.0
    """
    for name, system in {"a": a, "b": b}.items():
        if not isinstance(system, StochasticLTI):
            raise InputError(f"{name} must be a StochasticLTI, not a {type(system).__name__}.")
    first, second = (
        it._assemble(model, given_name(it), it.projection, **given_labels(it))
        for it, model in zip((a, b), separated(a._matrices, b._matrices), strict=True)
    )
    return first, second
