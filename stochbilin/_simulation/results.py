"""What simulations return."""

from dataclasses import dataclass

import control as ct
import numpy as np

from .._equations.matrices import Array
from .._errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The result of `StochasticLTI.simulate`. No axis is ever squeezed away.

    Attributes
    ----------
    time : ndarray
        The time points.
    mean, std : ndarray
        The sample mean and standard deviation of the outputs, (noutputs, len(time)).
    paths : ndarray
        The outputs of the first paths, (noutputs, keep, len(time)).
    samples : int
        The number of paths.
    seed : int
        The seed that repeats the run, also if none was given.
    output_labels : list of str
        The system's output labels.
    sysname : str
        The system's name.

    Examples
    --------
    >>> sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1, seed=7)
    <Ensemble: 1000 paths of 1 outputs at 3 times, seed 7>
    """

    time: Array
    mean: Array
    std: Array
    paths: Array
    samples: int
    seed: int
    output_labels: list[str]
    sysname: str

    def __repr__(self) -> str:
        shape = f"{len(self.mean)} outputs at {len(self.time)} times"
        return f"<Ensemble: {self.samples} paths of {shape}, seed {self.seed}>"

    @property
    def stderr(self) -> Array:
        """The standard error of `mean`."""
        return self.std / np.sqrt(self.samples)

    def to_response(self) -> ct.TimeResponseData:
        """Return the kept paths as the traces of a `control.TimeResponseData`.

        Examples
        --------
        >>> ensemble = sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1, keep=4)
        >>> ensemble.to_response().outputs.shape
        (1, 4, 3)
        """
        count = self.paths.shape[1]
        if count == 0:
            raise InputError("No paths were kept. Simulate with keep of at least 1.")
        return ct.TimeResponseData(
            self.time,
            self.paths,
            issiso=False,
            multi_trace=True,
            output_labels=self.output_labels,
            trace_labels=[f"path {i}" for i in range(count)],
            trace_types=["path"] * count,
            plot_inputs=False,
            sysname=self.sysname,
            title=f"Paths of {self.sysname}",
        )


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The result of `StochasticLTI.moments`.

    Attributes
    ----------
    time : ndarray
        The time points.
    mean, std : ndarray
        The mean and standard deviation of the outputs, (noutputs, len(time)).
    output_labels : list of str
        The system's output labels.
    sysname : str
        The system's name.

    Examples
    --------
    >>> sb.StochasticLTI(-1, 1, N=0.5).moments([0, 1, 2], 1)
    <Moments: 1 outputs at 3 times>
    """

    time: Array
    mean: Array
    std: Array
    output_labels: list[str]
    sysname: str

    def __repr__(self) -> str:
        return f"<Moments: {len(self.mean)} outputs at {len(self.time)} times>"


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedError:
    """The result of ``simulate_error``.

    Attributes
    ----------
    time : ndarray
        The time points.
    mean : ndarray
        The mean error E‖y − ŷ‖ at each.
    stderr : ndarray
        Its standard error; zero for a bilinear system.
    bound : float or None
        The error bound for this input. None if none holds: for an initial state other than zero,
        a different D, or a system without a Gramian.
    seed : int or None
        The seed that repeats a stochastic run.

    Examples
    --------
    >>> plant = sb.models.bilinear_heat(5)
    >>> plant.simulate_error(plant.reduce_os(4), [0, 0.5, 1], 1)
    <SimulatedError: at most ..., bound ...>
    """

    time: Array
    mean: Array
    stderr: Array
    bound: float | None
    seed: int | None

    def __repr__(self) -> str:
        bound = "no bound" if self.bound is None else f"bound {self.bound:.3g}"
        return f"<SimulatedError: at most {self.mean.max():.3g}, {bound}>"
