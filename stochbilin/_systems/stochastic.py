"""Linear systems with multiplicative noise."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._equations.matrices import Array, read_only
from .._equations.stratonovich import ito_drift
from .._errors import InputError
from .._labels import counted
from .._simulation.moments import exact_moments
from .._simulation.montecarlo import Options, monte_carlo
from .._simulation.noise import Noise
from .._simulation.results import Ensemble, Moments
from .._simulation.run import Run
from .._simulation.signals import Signal
from .algebra import WithAlgebra
from .arguments import Matrices, covariance_matrix, covariance_root, require_same_noise
from .comparisons import WithComparisons
from .files import WithFiles


class StochasticLTI(WithAlgebra, WithComparisons, WithFiles):
    """The Itô system E dx = (A x + B u) dt + Σ Nᵢ x dWᵢ, y = C x + D u.

    It is a `control.InputOutputSystem`, which python-control's simulators refuse rather than drop
    the noise. It keeps read-only float64 copies of its matrices, and sparse ones stay sparse.

    Parameters
    ----------
    A, B : array_like or sparse
        The drift and input matrices.
    C, D : array_like or sparse, optional
        The output and feedthrough matrices. By default the output is the state.
    N : array_like or sequence
        One matrix for each noise: a single matrix, a sequence with None for a zero matrix, or an
        array (q, n, n). ``[]`` means no noise.
    E : array_like or sparse, optional
        An invertible mass matrix. Every result is that of the system (E⁻¹A, E⁻¹B, E⁻¹Nᵢ).
    covariance : array_like, optional
        The covariance of W per unit time, which may be singular. The default is the identity.
    name : str, optional
        The name of the system.
    inputs, outputs, states : list of str, optional
        Labels, as in python-control.

    Examples
    --------
    >>> sb.StochasticLTI([[-1, 1], [0, -2]], [0, 1], [1, 0], N=[[0, 1], [0, 0]], name="plant")
    <StochasticLTI plant: 2 states, 1 input, 1 output, 1 noise>
    """

    _bilinear = False

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        N: Any,
        E: Any = None,
        covariance: Any = None,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
        states: Any = None,
    ) -> None:
        matrices = Matrices.checked(A, B, C, D, E, N)
        matrices = replace(matrices, covariance=covariance_matrix(covariance, len(matrices.N)))
        self._set_up(matrices, name, inputs, outputs, states)

    @classmethod
    def from_stratonovich(cls, A: Any, B: Any, C: Any = None, D: Any = None, **kw: Any) -> Self:
        """Return the Itô form of a Stratonovich system: its drift is A + ½ Σ Kᵢⱼ Nᵢ E⁻¹ Nⱼ.

        Parameters
        ----------
        A, B, C, D, **kw
            As in the constructor. Above 5000 states E must be diagonal, or the drift is dense.

        Examples
        --------
        >>> sb.StochasticLTI.from_stratonovich(-1, 1, N=1).A
        array([[-0.5]])
        """
        given = cls(A, B, C, D, **kw)
        matrices = replace(given._matrices, A=ito_drift(given._model.dynamics))
        labels = given.input_index, given.output_index, given.state_index
        return cls._assemble(matrices, given.name, *labels)

    @property
    def nnoises(self) -> int:
        """The number of noises."""
        return len(self._matrices.N)

    @property
    def covariance(self) -> Array:
        """The covariance of the noises per unit time."""
        K = self._matrices.covariance
        return read_only(np.eye(self.nnoises) if K is None else K)

    def _sizes(self) -> list[str]:
        return [*super()._sizes(), counted(self.nnoises, "noise")]

    def _require_same_noise(self, rom: Any) -> None:
        require_same_noise(self.covariance, rom.covariance)

    def simulate(
        self,
        timepts: Any,
        inputs: Any = 0,
        initial_state: Any = 0,
        *,
        samples: int = 1000,
        seed: Any = None,
        method: str = "auto",
        rtol: float = 0.01,
        max_step: float | None = None,
        keep: int = 10,
        increments: Any = None,
        noise: Any = None,
        executor: Any = None,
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
            (E − hA)x⁺ = Ex + hBu + Σ NᵢxΔWᵢ, and sdeint's explicit schemes for equal steps.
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
        options = Options.checked(method, rtol, max_step, keep, executor, progress)
        found = monte_carlo([self._own_run(initial_state)], signal, source, options)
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

    def simulate_error(
        self,
        rom: Any,
        timepts: Any,
        inputs: Any = 0,
        initial_state: Any = 0,
        *,
        of: str = "output",
        samples: int = 1000,
        seed: Any = None,
        method: str = "auto",
        rtol: float = 0.01,
        max_step: float | None = None,
        keep: int = 0,
        increments: Any = None,
        noise: Any = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Simulate the mean error E‖y − ŷ‖ of reduced models under the same noise, with its bound.

        Parameters
        ----------
        rom : system or list of systems
            Each starts at the restricted initial state. This system runs once.
        of : {"output", "state"}
            As in `error_bound`.
        timepts, inputs, initial_state, samples, seed, method, rtol, max_step
            As in `simulate`. `rtol` holds for the curve of the mean error.
        keep, increments, noise, executor, progress
            As in `simulate`, except that no paths are returned.

        Returns
        -------
        SimulatedError or list of SimulatedError

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> error = plant.simulate_error(plant.reduce_os(4), np.linspace(0, 1, 65), 1, seed=1)
        >>> bool(error.mean.max() < error.bound)
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        source = Noise.checked(covariance_root(self.covariance), noise, increments, samples, seed)
        options = Options.checked(method, rtol, max_step, keep, executor, progress)

        def errors(runs: list[Run]) -> tuple[Any, ...]:
            if any(run.model.dynamics.noisy for run in runs) and not self.nnoises:
                raise InputError("rom has noise and this system has none: swap the two.")
            found = monte_carlo(runs, signal, source, options)
            stderr = found.std.T / np.sqrt(source.samples)
            return found.mean.T.copy(), stderr, source.seed, found.step, found.step_error

        return self._simulated_errors(rom, signal, initial_state, of, None, errors)

    def moments(self, timepts: Any, inputs: Any = 0, initial_state: Any = 0) -> Moments:
        """Return the output's mean and standard deviation from their differential equations.

        There is no sampling, and stiff systems are fine. It takes up to 1000 states.

        Parameters
        ----------
        timepts, inputs, initial_state
            As in `simulate`.

        Returns
        -------
        Moments

        Examples
        --------
        >>> moments = sb.StochasticLTI(-1, 1, N=1).moments([0, 1], initial_state=1)
        >>> bool(np.allclose(moments.mean**2 + moments.std**2, np.exp(-moments.time)))
        True
        """
        signal = Signal(timepts, inputs, self.ninputs)
        run = replace(self._own_run(initial_state), model=self._model)
        return Moments(signal.time, *exact_moments(run, signal), self.output_labels, self.name)
