"""The plots that help to choose a method and an order."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, get_args

import control as ct
import numpy as np

from .. import _checks, _plotting
from .. import _typing as tp
from .._equations.matrices import Array
from .._errors import InputError, NotLowRankError, NotStableError
from .bilinear import BilinearSystem
from .system import System


def singular_value_plot(
    system: System,
    *,
    gamma: tp.Gamma = None,
    solver: tp.SolverName = "auto",
    solver_tol: float | None = None,
    ax: tp.AxesLike = None,
) -> ct.ControlPlot:
    """Plot the eigenvalues of P and the Hankel singular values: the faster they fall, the better.

    Zeros are left out. So are the Hankel values of a large system with too many outputs for them.

    Parameters
    ----------
    system : StochasticLTI or BilinearSystem
        The system to be reduced.
    gamma : float or "auto", optional
        For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1, and
        "auto" takes a γ that is safely above `critical_gamma`.
    solver : {"auto", "dense", "slycot", "lowrank"}
        "auto" takes the low-rank solver for a sparse A with over 1000 states.
    solver_tol : float, optional
        The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    control.ControlPlot
        With the ``figure``, ``axes`` and ``lines``.

    Examples
    --------
    >>> plot = sb.singular_value_plot(sb.models.stochastic_heat(5))
    >>> [line.get_label() for line in plot.lines[0, 0]]
    ['eigenvalues of P', 'Hankel singular values']
    """
    ax, settings = _plotting.axes(ax), _settings(system, gamma, solver, solver_tol)
    spectra = {"eigenvalues of P": system.gramian_eigenvalues(**settings)}
    with suppress(NotLowRankError):
        spectra["Hankel singular values"] = system.hankel_singular_values(**settings)
    curves = {label: (np.flatnonzero(y) + 1, y[y > 0]) for label, y in spectra.items()}
    return _plotting.against_order(ax, curves, {}, "Index", "Value", _title(system, settings))


def error_bound_plot(
    system: System,
    orders: Iterable[tp.Order],
    *,
    of: tp.Of = "output",
    gamma: tp.Gamma = None,
    solver: tp.SolverName = "auto",
    solver_tol: float | None = None,
    ax: tp.AxesLike = None,
) -> ct.ControlPlot:
    """Plot the error bound of `reduce_os` and of `reduce_bt` against the order.

    For the state there is also the limit γ√(λᵣ₊₁ + λᵣ₊₂ + …), below which the bound of no
    projection lies. Balanced truncation is left out for a large system with too many outputs.

    Parameters
    ----------
    system : StochasticLTI or BilinearSystem
        The system to be reduced.
    orders : list of int
        The orders to try.
    of : {"output", "state"}
        Bound the error of the output, or that of the whole state.
    gamma : float or "auto", optional
        For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1, and
        "auto" takes a γ that is safely above `critical_gamma`.
    solver : {"auto", "dense", "slycot", "lowrank"}
        "auto" takes the low-rank solver for a sparse A with over 1000 states.
    solver_tol : float, optional
        The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    control.ControlPlot
        With the ``figure``, ``axes`` and ``lines``.

    Examples
    --------
    >>> plot = sb.error_bound_plot(sb.models.stochastic_heat(5), range(1, 9))
    >>> [line.get_label() for line in plot.lines[0, 0]]
    ['one-sided (OS)', 'balanced truncation (BT)', 'lower limit']
    """
    _checks.choice("of", of, get_args(tp.Of))
    orders = _orders(orders)
    ax, settings = _plotting.axes(ax), _settings(system, gamma, solver, solver_tol)

    def bounds(roms: list[Any]) -> tuple[Array, Array]:
        values = np.full(len(roms), np.nan)  # an unstable model leaves a gap
        for i, rom in enumerate(roms):
            with suppress(NotStableError):
                values[i] = system.error_bound(rom, of=of, **settings)
        return np.array([rom.nstates for rom in roms]), values

    one_sided = bounds(system.reduce_os(orders, **settings))
    curves, limits = {"one-sided (OS)": one_sided}, {}
    with suppress(NotLowRankError):
        curves["balanced truncation (BT)"] = bounds(system.reduce_bt(orders, **settings))
    if of == "state" or system._model.C is None:
        values, reached = system.gramian_eigenvalues(**settings), one_sided[0]
        tails = np.array([values[order:].sum() for order in reached])
        limits["lower limit"] = reached, (settings["gamma"] or 1.0) * np.sqrt(tails)
    ylabel = f"Bound on the {of} error, per unit of input"
    return _plotting.against_order(ax, curves, limits, "Order", ylabel, _title(system, settings))


def _settings(
    system: object, gamma: tp.Gamma, solver: tp.SolverName, solver_tol: float | None
) -> dict[str, Any]:
    """Return the keywords for the system's methods, with "auto" turned into a number."""
    if not isinstance(system, System):
        raise InputError(
            f"system must be a StochasticLTI or a BilinearSystem, not a {type(system).__name__}."
        )
    number = system._solver_for(solver, solver_tol, gamma).gamma
    return {
        "gamma": number if isinstance(system, BilinearSystem) else None,
        "solver": solver,
        "solver_tol": solver_tol,
    }


def _orders(orders: Any) -> list[int]:
    listed = isinstance(orders, Iterable) and getattr(orders, "ndim", 1) == 1
    found = sorted({_checks.integer("orders", order) for order in orders}) if listed else []
    if not found:
        raise InputError(f"orders must list some orders, like range(1, 11), not {orders!r:.60}.")
    return found


def _title(system: Any, settings: dict[str, Any]) -> str:
    name, gamma = _plotting.shown_name(system.name), settings["gamma"]
    return ", ".join(filter(None, [name, gamma and f"γ = {gamma:.3g}"]))
