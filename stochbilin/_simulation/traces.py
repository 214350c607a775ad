"""python-control's record of a time response, with a plot that can be read at any size."""

from copy import copy
from typing import Any, Self

import control as ct
import numpy as np

from .. import _plotting
from .. import _typing as tp
from .._labels import positions


class TimeResponseData(ct.TimeResponseData):
    """A `control.TimeResponseData` in all but the defaults of `plot`. It pickles as a plain one."""

    def __reduce__(self) -> tuple[object, ...]:
        return object.__new__, (ct.TimeResponseData,), vars(self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def plot(
        self, *fmt: str, outputs: tp.Selection | None = None, **options: Any
    ) -> ct.ControlPlot:
        """Plot the response with `control.time_response_plot`, in a layout that can be read.

        Paths share their axes, and so do more than three other traces. More than two inputs are
        left out if they would crowd the outputs.

        Parameters
        ----------
        *fmt, **options
            A Matplotlib format, and options of `control.time_response_plot`.
        outputs : int, str, slice or list, optional
            The outputs to show, by index or label. Of more than four, the default is the largest,
            skipping any that look alike, in a new figure. With `ax` or `overlay_signals` it is all.

        Examples
        --------
        >>> sb.models.bilinear_heat(5).step_response().plot(outputs=[0, 12]).axes.shape
        (2, 1)
        """
        labels, title = self.output_labels, _plotting.literal(self.title or "")
        shown = list(range(self.noutputs))
        if outputs is not None:
            shown = positions("output", outputs, {label: i for i, label in enumerate(labels)})
        elif options.get("ax") is None and not options.get("overlay_signals"):
            rows = self.y.reshape(self.noutputs, -1)
            if len(shown := _plotting.largest(rows)) < self.noutputs:
                title += f": the largest of {self.noutputs} outputs"
        part = copy(self)
        part.y, part.noutputs, part.title = self.y[shown], len(shown), title
        part.output_labels = [_plotting.literal(labels[i]) for i in shown]
        return _plotting.traces(part, outputs is None and len(shown) < self.noutputs, fmt, options)


def joined(kind: str, runs: dict[int, ct.TimeResponseData]) -> TimeResponseData:
    """Return the responses to several inputs, by their index, as the traces of one."""
    first = next(iter(runs.values()))
    y, x, u = (np.stack([getattr(run, key) for run in runs.values()], axis=1) for key in "yxu")
    options = {
        "output_labels": first.output_labels,
        "state_labels": first.state_labels,
        "sysname": first.sysname,
        "title": _plotting.described(f"{kind.title()} response", first.sysname),
        "trace_types": [kind] * len(runs),
    }
    if kind == "initial":
        return TimeResponseData(first.t, first.y, first.x, issiso=first.noutputs == 1, **options)
    inputs = [first.input_labels[i] for i in runs]
    return TimeResponseData(
        first.t,
        y,
        x,
        u[list(runs)],
        input_labels=inputs,
        trace_labels=[f"From {label}" for label in inputs],
        plot_inputs=False,
        **options,
    )
