"""Figures from results, and the choice of what they show. No setting of Matplotlib is changed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ._equations.matrices import Array
from ._errors import InputError

Curves = Mapping[str, tuple[Array, Array]]

_SHOWN = 4  # outputs
_ALIKE = 0.2  # of an output's peak: a curve that stays closer to it is not shown as well


def axes(ax: Any) -> Axes | None:
    """Check the argument `ax`, which may also be the ``axes`` of an earlier plot."""
    if isinstance(ax, np.ndarray | list) and np.size(ax) == 1:
        ax = np.ravel(ax)[0]
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {ax!r:.60}.")
    return ax


def against_order(
    ax: Any, curves: Curves, limits: Curves, xlabel: str, ylabel: str, title: str
) -> ct.ControlPlot:
    """Draw values against a whole number, on a logarithmic scale."""
    ax, lines = _opened(ax), []
    for (label, (x, y)), marker in zip(curves.items(), "os", strict=False):
        lines += ax.plot(x, y, marker=marker, markersize=3, label=label)
    for label, (x, y) in limits.items():
        lines += ax.plot(x, y, marker="_", label=label, color="0.4", linestyle="--")
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    _logarithmic(ax, lines)
    return _finished(ax, lines, xlabel, ylabel, title)


def spread(
    ax: Any, time: Array, mean: Array, std: Array, paths: Array, labels: Sequence[str], title: str
) -> ct.ControlPlot:
    """Draw each row's mean, a band of one standard deviation, and its paths."""
    ax, lines, alpha = _opened(ax), [], 0.5 if len(labels) < 3 else 0.25
    for label, centre, width, own in zip(labels, mean, std, paths, strict=True):
        lines += ax.plot(time, centre, label=literal(shortened(label)), zorder=3)
        color = lines[-1].get_color()
        ax.fill_between(time, centre - width, centre + width, color=color, alpha=0.15, linewidth=0)
        for path in own:
            lines += ax.plot(time, path, color=color, alpha=alpha, linewidth=0.6)
    ylabel = "Mean ± standard deviation" + (", and paths" if paths.size else "")
    legend = len(labels) <= 12  # more entries would cover the curves
    return _finished(ax, lines, "Time", ylabel, title, legend)


def error(
    ax: Any,
    time: Array,
    mean: Array,
    margin: Array,
    envelope: Array | None,
    bound: float | None,
    label: str | None,
) -> ct.ControlPlot:
    """Draw an error with a band of ± `margin`, and its bounds in the same colour."""
    ax = _opened(ax)
    lines = ax.plot(time, mean, label="error" if label is None else literal(shortened(label)))
    color = lines[0].get_color()
    if margin.any():
        low, high = mean - margin, mean + margin
        ax.fill_between(time, low, high, where=low > 0, color=color, alpha=0.25, linewidth=0)
    prefix = "" if label is None else f"{lines[0].get_label()}, "
    if envelope is not None:
        lines += ax.plot(time, envelope, color=color, linestyle="-.", label=prefix + "envelope")
    if bound is not None:
        name, level = prefix + "bound", bound
        if bound == np.inf or (envelope is not None and bound > 1e3 * envelope.max() > 0):
            name, level = f"{name}: " + ("infinite" if bound == np.inf else f"{bound:.2g}"), np.nan
        lines += ax.plot(time[[0, -1]], [level, level], color=color, linestyle="--", label=name)
    _logarithmic(ax, lines)
    return _finished(ax, lines, "Time", "Mean error" if margin.any() else "Error", None)


def traces(
    response: ct.TimeResponseData, chosen: bool, fmt: tuple[str, ...], options: dict[str, Any]
) -> ct.ControlPlot:
    """Draw a time response. Outputs that we have `chosen` must not join another plot's axes."""
    paths = "path" in (response.trace_types or ())
    defaults: dict[str, Any] = {}
    if options.get("ax") is None:
        defaults["overlay_traces"] = paths or response.ntraces > 3
        if response.ninputs > 2 and response.noutputs + response.ninputs > _SHOWN + 2:
            defaults["plot_inputs"] = False
    if (defaults | options).get("overlay_traces"):
        if (paths or response.ntraces > 10) and not {"legend_loc", "legend_map"} & options.keys():
            defaults["show_legend"] = False
        styled = fmt or {"trace_props", "output_props", "color", "lw", "ls"} & options.keys()
        if paths and not (styled or "linestyle" in options):
            alpha = min(1.0, 2 / np.sqrt(response.ntraces))
            defaults |= {"trace_props": [{"linestyle": "-"}], "linewidth": 0.7, "alpha": alpha}
        elif response.ntraces > 3 and not (styled or options.get("overlay_signals")):
            defaults["trace_props"] = [{"color": f"C{i}"} for i in range(10)]  # styles run out
    if chosen:
        _new_figure()
    return ct.time_response_plot(response, *fmt, **defaults | options)


def bode(
    response: ct.FrequencyResponseData, choose: bool, fmt: tuple[str, ...], options: dict[str, Any]
) -> ct.ControlPlot:
    """Draw a frequency response. Many channels share their axes, and only the largest appear."""
    gains = np.nan_to_num(abs(response.frdata), posinf=0)
    rows, columns = list(range(response.noutputs)), list(range(response.ninputs))
    if choose:
        rows, columns = largest(gains.max(axis=1)), largest(gains.max(axis=0))
    outputs = [literal(response.output_labels[row]) for row in rows]
    inputs = [literal(response.input_labels[column]) for column in columns]
    title, count = literal(described("Bode plot", response.sysname)), gains[..., 0].size
    if len(rows) * len(columns) < count:
        title += f": the largest of {count} channels"
        if len(rows) == len(columns) == 1:
            title += f", {outputs[0]} from {inputs[0]}"
        if options.get("ax") is None:
            _new_figure()
    name = literal(shown_name(response.sysname) or response.sysname)
    part = ct.FrequencyResponseData(
        response.frdata[rows][:, columns], response.omega, dt=0, sysname=name, title=title
    )
    part.output_index = {label: i for i, label in enumerate(outputs)}
    part.input_index = {label: i for i, label in enumerate(inputs)}
    defaults = {"overlay_outputs": len(rows) > 2, "overlay_inputs": len(columns) > 2 > len(rows)}
    return ct.bode_plot(part, None, *fmt, **defaults | options)


def nyquist(
    contour: Array, values: Array, count: int, name: str, options: dict[str, Any]
) -> ct.ControlPlot:
    unnamed = is_made_up(name) and options.get("ax") is None
    curve = ct.NyquistResponseData(count, contour, values, 0, literal(shown_name(name) or name))
    return ct.nyquist_plot(curve, **{"title": "Nyquist plot" if unnamed else None} | options)


def largest(curves: Array) -> list[int]:
    """Choose rows by their size alone, and keep them in their order."""
    return sorted(prominent(curves, np.zeros_like(curves)))


def prominent(mean: Array, std: Array) -> list[int]:
    """Choose rows by mean and by deviation in turn. On a grid, the largest all but coincide."""
    if len(mean) <= _SHOWN:
        return list(range(len(mean)))
    peaks, deviations = abs(mean).max(axis=1), std.max(axis=1)
    left, shown = np.ones(len(mean), dtype=bool), list[int]()
    while left.any() and len(shown) < _SHOWN:
        sizes = deviations if len(shown) % 2 and deviations[left].any() else peaks
        row = int(np.argmax(np.where(left, sizes, -1)))
        distances = (abs(mean - mean[row]) + abs(std - std[row])).max(axis=1)
        left &= distances > _ALIKE * (peaks[row] + deviations[row])
        shown.append(row)
    return shown


def is_made_up(name: str) -> bool:
    """Tell whether python-control chose this name, as it does for a system without one."""
    return bool(re.fullmatch(r"sys\[\d*\]", name))


def shown_name(name: str) -> str:
    """Return a system's name for a title: nothing, if python-control made it up."""
    return "" if is_made_up(name) else shortened(name.replace("$indexed", ""))


def described(what: str, name: str) -> str:
    """Word a title as python-control does, which merges those of plots that share a figure."""
    return f"{what} for {shown}" if (shown := shown_name(name)) else what


def shortened(label: str) -> str:
    return label if len(label) <= 40 else label[:39] + "…"


def _new_figure() -> None:
    import matplotlib.pyplot as plt

    plt.figure()


def _opened(ax: Any) -> Axes:
    import matplotlib.pyplot as plt

    return axes(ax) or plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Escape text for Matplotlib, which reads $…$ as a formula and hides a label like "_y"."""
    if mpl.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _logarithmic(ax: Axes, lines: list[Line2D]) -> None:
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in lines):
        ax.set_yscale("log", nonpositive="mask")


def _finished(
    ax: Axes, lines: list[Line2D], xlabel: str, ylabel: str, title: str | None, legend: bool = True
) -> ct.ControlPlot:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    if title is not None:
        ax.set_title(literal(title))
    grid, legends = np.empty((1, 1), dtype=object), np.empty((1, 1), dtype=object)
    grid[0, 0] = lines
    if legend and ax.get_legend_handles_labels()[0]:
        legends[0, 0] = ax.legend(loc="best")
    return ct.ControlPlot(grid, np.array([[ax]]), ax.figure, legends)
