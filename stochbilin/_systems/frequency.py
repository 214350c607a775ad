"""The linear part in python-control's forms: its arguments, result types and plots."""

from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from .. import _checks, _plotting
from .._equations.dense.schur import require_dense_size
from .._equations.matrices import Array, is_zero
from .._errors import InputError, warn
from .._labels import counted
from .._linear import curves, grids, modes
from .._linear.transfer import Transfer
from .._machine import blas_threads_for
from . import dispatch

if TYPE_CHECKING:
    from .system import System

_TOO_LARGE = (
    "Reduce the system first. is_mean_square_stable() and the method frequency_response() work at "
    "any size, as do python-control's frequency responses if you pass omega."
)


class FrequencyResponseData(ct.FrequencyResponseData):
    """python-control's record, with a Bode plot that can be read. It pickles as a plain one."""

    def __reduce__(self) -> tuple[object, ...]:
        return object.__new__, (ct.FrequencyResponseData,), vars(self)

    def plot(self, plot_type: str | None = None, *args: Any, **options: Any) -> ct.ControlPlot:
        """Plot the response as python-control does, but only the largest of many channels.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).frequency_response().plot().axes.shape
        (2, 1)
        """
        if args or (plot_type or self.plot_type) != "bode":
            return super().plot(plot_type, *args, **options)
        return _plotting.bode(self, True, (), options)


def poles(system: "System") -> Array:
    require_dense_size(system.nstates, "poles", _TOO_LARGE)
    if dispatch.caller() not in dispatch.NO_VERDICT:
        system._check_verdict()
    with blas_threads_for(system.nstates):
        return modes.poles(system._model.dynamics)


def zeros(system: "System") -> Array:
    if system._model.C is not None or not is_zero(system.D):
        require_dense_size(system.nstates, "zeros", _TOO_LARGE)
    return modes.zeros(system._model)


def damping(poles: Array) -> tuple[Array, Array, Array]:
    with np.errstate(invalid="ignore"):
        return abs(poles), -poles.real / abs(poles), poles


def evaluated(system: "System", x: Any, squeeze: Any, warn_infinite: bool) -> Any:
    """Return the transfer function at x, with python-control's rules for the axes."""
    dispatch.refuse_misuse(system)
    points = np.asarray(x)
    if points.dtype.kind not in "iufc" or points.ndim > 1 or not np.isfinite(points).all():
        raise InputError(f"x must be a finite complex number or a list of them, not {x!r:.60}.")
    if _checked_squeeze(squeeze) is None:
        squeeze = ct.config.defaults["control.squeeze_frequency_response"]
    values = Transfer(system._model)(np.atleast_1d(points).astype(complex))
    if dispatch.caller() == "nyquist_response":
        _check_encirclements(system, values[0, 0])
    if warn_infinite:
        _warn_of_poles(values)
    values = values if points.ndim else values[..., 0]
    if squeeze:
        return np.squeeze(values)
    return values[0, 0] if squeeze is None and system.issiso() else values


def bandwidth(system: "System", dbdrop: Any) -> float:
    _require_siso(system, "bandwidth")
    if (dbdrop := _checks.number("dbdrop", dbdrop)) >= 0:
        raise InputError(f"dbdrop must be negative, not {dbdrop:g}.")
    return float(curves.bandwidth(Transfer(system._model), 10 ** (dbdrop / 20)))


def response(system: "System", omega: Any, squeeze: Any, count: int | None = None) -> Any:
    transfer, squeeze = Transfer(system._model), _checked_squeeze(squeeze)
    omega = grids.frequencies(transfer, count) if omega is None else _frequencies(omega)
    _warn_of_poles(values := transfer(1j * omega))
    labels = {"inputs": system.input_labels, "outputs": system.output_labels}
    found = FrequencyResponseData(
        values, omega, return_magphase=True, squeeze=squeeze, dt=0, sysname=system.name
    )
    for word, given in labels.items():  # its constructor would refuse a label with a dot
        setattr(found, f"{word[:-1]}_index", {label: i for i, label in enumerate(given)})
    return found


def bode_plot(
    system: "System", omega: Any, fmt: tuple[str, ...], outputs: Any, options: dict[str, Any]
) -> ct.ControlPlot:
    omega, count = _range(omega, options)
    if outputs is not None:
        system = system._channels(outputs)
    found = response(system, omega, None, count)
    return _plotting.bode(found, outputs is None, fmt, options)


def nyquist_plot(system: "System", omega: Any, options: dict[str, Any]) -> ct.ControlPlot:
    _require_siso(system, "nyquist_plot")
    transfer, (omega, count) = Transfer(system._model), _range(omega, options)
    if omega is None and count is None:
        contour, values = curves.nyquist_curve(transfer)
    else:
        contour = 1j * (grids.frequencies(transfer, count) if omega is None else omega)
        values = transfer(contour)[0, 0]
    _require_finite(values)
    system._check_verdict(loop=True)
    return _plotting.nyquist(contour, values, curves.encirclements(values), system.name, options)


def _check_encirclements(system: "System", values: Array) -> None:
    """python-control indents the contour and checks the count for its own classes only."""
    _require_finite(values)
    system._check_verdict(loop=True)
    count = curves.encirclements(curves.nyquist_curve(Transfer(system._model))[1])
    if curves.encirclements(values) != count:
        warn(
            f"control.nyquist_response miscounts on these frequencies: the whole curve has "
            f"{counted(count, 'encirclement')} of −1. The method nyquist_plot() draws it."
        )


def _range(omega: Any, options: dict[str, Any]) -> tuple[Array | None, int | None]:
    """Take a plot's frequencies and their number out of its options. A pair means limits."""
    limits, count = options.pop("omega_limits", None), options.pop("omega_num", None)
    count = None if count is None else _checks.integer("omega_num", count, 2)
    if omega is not None and limits is not None:
        raise InputError("Pass either omega or omega_limits, and not both.")
    if isinstance(omega, list | tuple) and len(omega) == 2:
        omega, limits = None, omega
    if limits is None:
        return None if omega is None else _frequencies(omega), count
    limits = _checks.array("omega_limits", limits)
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise InputError(f"omega_limits must be two rising, positive frequencies, not {limits}.")
    return np.geomspace(limits[0], limits[1], count or 1000), None


def _frequencies(omega: Any) -> Array:
    omega = np.atleast_1d(_checks.array("omega", omega))
    if omega.ndim > 1 or not omega.size:
        raise InputError(f"omega must list some frequencies, but has shape {omega.shape}.")
    return np.sort(omega)


def _checked_squeeze(squeeze: Any) -> bool | None:
    if not (squeeze is None or isinstance(squeeze, bool)):
        raise InputError(f"squeeze must be True, False or None, not {squeeze!r:.60}.")
    return squeeze


def _warn_of_poles(values: Array) -> None:
    if not np.isfinite(values).all():
        warn("The system is evaluated at a pole, where its gain is infinite.", RuntimeWarning)


def _require_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            "The Nyquist contour meets a pole. The method nyquist_plot(), without frequencies, "
            "goes around it."
        )


def _require_siso(system: "System", method: str) -> None:
    if not system.issiso():
        raise InputError(
            f"{method} takes one input and one output, but the system has "
            f"{counted(system.ninputs, 'input')} and {counted(system.noutputs, 'output')}. Choose "
            "a channel, as in system[0, 0]."
        )
