"""What simulations return."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from .. import _checks, _plotting
from .. import _typing as tp
from .._equations.matrices import Array
from .._errors import InputError, MissingPackageError
from .._labels import counted, positions
from .traces import TimeResponseData

if TYPE_CHECKING:
    from pandas import DataFrame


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
    step : float
        The longest step that was taken.
    step_error : float
        An estimate of the scheme's error in `mean` and `std`, as a part of their peaks: the scale
        of `rtol`. The error of sampling comes on top.

    Examples
    --------
    >>> sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1, seed=7)
    <Ensemble: 1000 paths of 1 output at 3 times, seed 7>
    """

    time: tp.Floats
    mean: tp.Floats
    std: tp.Floats
    paths: tp.Floats
    samples: int
    seed: int
    output_labels: list[str]
    sysname: str
    step: float = np.nan  # the defaults serve older pickles
    step_error: float = np.nan

    def __repr__(self) -> str:
        return f"<Ensemble: {counted(self.samples, 'path')} of {_sizes(self)}, seed {self.seed}>"

    @property
    def stderr(self) -> tp.Floats:
        """The standard error of `mean`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1).stderr.shape
        (1, 3)
        """
        return self.std / np.sqrt(self.samples)

    def plot(
        self, *, outputs: tp.Selection | None = None, paths: int = 3, ax: tp.AxesLike = None
    ) -> ct.ControlPlot:
        """Plot the mean, a band of one standard deviation and a few paths.

        Parameters
        ----------
        outputs : int, str, slice or list, optional
            The outputs to show, by index or label. Of more than four, the default is those with
            the largest mean and the largest deviation, skipping any that look alike.
        paths : int
            The most paths to show for each output.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Examples
        --------
        >>> ensemble = sb.models.stochastic_heat(5).simulate(np.linspace(0, 1, 65), 1, seed=1)
        >>> ensemble.plot().axes[0, 0].get_title()
        'heat: the largest and noisiest of 25 outputs'
        """
        return _plot(self, self.paths[:, : _checks.integer("paths", paths, 0)], outputs, ax)

    def to_response(self) -> ct.TimeResponseData:
        """Return the kept paths as the traces of a `control.TimeResponseData`.

        Its ``plot()`` draws all paths of an output on the same axes. Of more than four outputs it
        shows the largest, or those in ``outputs=``.

        Examples
        --------
        >>> ensemble = sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1, keep=4)
        >>> ensemble.to_response().outputs.shape
        (1, 4, 3)
        """
        count = self.paths.shape[1]
        if count == 0:
            raise InputError("No paths were kept. Simulate with keep of at least 1.")
        return TimeResponseData(
            self.time,
            self.paths,
            issiso=False,
            multi_trace=True,
            output_labels=self.output_labels,
            trace_labels=[f"path {i}" for i in range(count)],
            trace_types=["path"] * count,
            plot_inputs=False,
            sysname=self.sysname,
            title=_plotting.described("Paths", self.sysname),
        )

    def to_pandas(self) -> DataFrame:
        """Return the statistics as a table, with a row for each output and time.

        The columns are time, output, mean, std and stderr. ``to_response().to_pandas()`` has the
        kept paths.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).simulate([0, 1, 2], 1).to_pandas().shape
        (3, 5)
        """
        return _by_output(self, "mean", "std", "stderr")


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The result of `StochasticLTI.moments`, and of `step_response` and its like.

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
    <Moments: 1 output at 3 times>
    """

    time: tp.Floats
    mean: tp.Floats
    std: tp.Floats
    output_labels: list[str]
    sysname: str

    def __repr__(self) -> str:
        return f"<Moments: {_sizes(self)}>"

    def plot(
        self, *, outputs: tp.Selection | None = None, ax: tp.AxesLike = None
    ) -> ct.ControlPlot:
        """Plot the mean and a band of one standard deviation.

        Parameters
        ----------
        outputs : int, str, slice or list, optional
            The outputs to show, by index or label. The default is up to four: the largest and the
            noisiest.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Examples
        --------
        >>> moments = sb.models.stochastic_heat(3).moments(np.linspace(0, 1, 21), 1)
        >>> [line.get_label() for line in moments.plot(outputs=[0, 4]).lines[0, 0]]
        ['y[0]', 'y[4]']
        """
        return _plot(self, np.empty((len(self.mean), 0, len(self.time))), outputs, ax)

    def to_pandas(self) -> DataFrame:
        """Return a table of time, output, mean and std, with a row for each output and time.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> table = sb.models.stochastic_heat(2).moments([0, 1, 2], 1).to_pandas()
        >>> table.pivot(index="time", columns="output", values="std").shape
        (3, 4)
        """
        return _by_output(self, "mean", "std")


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
    step, step_error : float
        The longest step of a stochastic run, and an estimate of the scheme's error in `mean` as a
        part of its peak. NaN for a bilinear system, whose integrator controls each step's error.
    envelope : ndarray or None
        The bound at each time, from ``error_envelope``, if ``envelope=True`` was passed.

    Examples
    --------
    >>> plant = sb.models.bilinear_heat(5)
    >>> plant.simulate_error(plant.reduce_os(4), [0, 0.5, 1], 1)
    <SimulatedError: at most ..., bound ...>
    """

    time: tp.Floats
    mean: tp.Floats
    stderr: tp.Floats
    bound: float | None
    seed: int | None
    step: float = np.nan
    step_error: float = np.nan
    envelope: tp.Floats | None = None

    def __repr__(self) -> str:
        bound = "no bound" if self.bound is None else f"bound {self.bound:.3g}"
        if self.envelope is not None:
            bound = f"envelope at most {self.envelope.max():.3g}, {bound}"
        return f"<SimulatedError: at most {self.mean.max():.3g}, {bound}>"

    def plot(self, *, label: str | None = None, ax: tp.AxesLike = None) -> ct.ControlPlot:
        """Plot the error, a band of two standard errors and the bounds, on a logarithmic scale.

        A `bound` that is over a thousand times the envelope appears in the legend only.

        Parameters
        ----------
        label : str, optional
            A name in the legend, to tell several errors on the same axes apart.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Examples
        --------
        >>> plant = sb.models.bilinear_heat(3)
        >>> coarse, fine = plant.simulate_error(plant.reduce_os([2, 4]), np.linspace(0, 1, 21), 1)
        >>> plot = fine.plot(label="r = 4", ax=coarse.plot(label="r = 2").axes)
        >>> plot.axes[0, 0].get_legend_handles_labels()[1]
        ['r = 2', 'r = 2, bound', 'r = 4', 'r = 4, bound']
        """
        name = None if label is None else str(label)
        curves = self.time, self.mean, 2 * self.stderr, self.envelope
        return _plotting.error(ax, *curves, self.bound, name)

    def to_pandas(self) -> DataFrame:
        """Return a table of time, mean and stderr, and of bound and envelope where they exist.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> plant = sb.models.bilinear_heat(3)
        >>> list(plant.simulate_error(plant.reduce_os(2), [0, 0.5, 1], 1).to_pandas())
        ['time', 'mean', 'stderr', 'bound']
        """
        names = "time", "mean", "stderr", "bound", "envelope"
        return _table({name: it for name in names if (it := getattr(self, name)) is not None})


def _sizes(result: Ensemble | Moments) -> str:
    return f"{counted(len(result.mean), 'output')} at {counted(len(result.time), 'time')}"


def stacked_moments(runs: dict[str, Moments]) -> Moments:
    """Return the responses to several inputs, by their label, with a row for each pair."""
    first = next(iter(runs.values()))
    mean, std = (
        np.stack([getattr(run, key) for run in runs.values()], axis=1).reshape(-1, len(first.time))
        for key in ("mean", "std")
    )
    labels = [f"{output} from {label}" for output in first.output_labels for label in runs]
    return replace(first, mean=mean, std=std, output_labels=labels)


def _plot(result: Ensemble | Moments, paths: Array, outputs: Any, ax: Any) -> ct.ControlPlot:
    labels, title = result.output_labels, _plotting.shown_name(result.sysname)
    if outputs is not None:
        shown = positions("output", outputs, {label: i for i, label in enumerate(labels)})
    elif len(shown := _plotting.prominent(result.mean, result.std)) < len(labels):
        title += f"{': the' if title else 'The'} largest and noisiest of {len(labels)} outputs"
    curves = result.mean[shown], result.std[shown], paths[shown]
    return _plotting.spread(ax, result.time, *curves, [labels[i] for i in shown], title)


def _by_output(result: Ensemble | Moments, *names: str) -> DataFrame:
    time, labels = result.time, result.output_labels
    keys = {"time": np.tile(time, len(labels)), "output": np.repeat(labels, len(time))}
    return _table(keys | {name: getattr(result, name).ravel() for name in names})


def _table(columns: dict[str, Any]) -> DataFrame:
    try:
        import pandas
    except ImportError:
        raise MissingPackageError(
            "to_pandas needs pandas, which is optional. Install it with: pip install pandas"
        ) from None
    return pandas.DataFrame(columns)
