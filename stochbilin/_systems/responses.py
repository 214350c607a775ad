"""Step, impulse and initial responses: python-control's arguments, as runs of a system."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._equations.matrices import Array, dense, is_zero
from .._equations.model import Dynamics
from .._errors import InputError, warn
from .._labels import positions
from .._linear import grids
from .._machine import blas_threads_for

if TYPE_CHECKING:
    from .system import System

_SHORT_NAMES = {
    "T": "timepts",
    "U": "inputs",
    "X0": "initial_state",
    "input": "input_indices",
    "output": "output_indices",
    "T_num": "timepts_num",
}


@dataclass(frozen=True, eq=False)
class _Trial:
    """A constant input and an initial state."""

    u: Array
    start: Array


def named(short: Mapping[str, Any], **given: Any) -> dict[str, Any]:
    """Return the arguments by their long names. python-control also takes T, X0 and the like."""
    for key, value in short.items():
        if (name := _SHORT_NAMES.get(key, "")) not in given:
            raise TypeError(f"Unexpected keyword argument {key!r}. There are {', '.join(given)}.")
        if not (given[name] is None or (type(given[name]) is int and given[name] == 0)):
            raise TypeError(f"{key} is another name for {name}. Pass only one of them.")
        given[name] = value
    return given


def step(system: "System", initial_state: Any, input_indices: Any, **shown: Any) -> Any:
    start = _checks.state("initial_state", initial_state, system.nstates)
    trials = {
        i: _Trial(np.eye(1, system.ninputs, i)[0], start) for i in _inputs(system, input_indices)
    }
    return _responses(system, "step", trials, **shown)


def impulse(system: "System", input_indices: Any, **shown: Any) -> Any:
    model, chosen = system._model, _inputs(system, input_indices)
    if not all(is_zero(Nu[:, chosen]) for Nu in model.Nu):
        raise InputError(
            "An impulse has infinite energy, so through Nu it gives the state an infinite "
            "variance. Pass a pulse of finite width to forced_response."
        )
    if not is_zero(model.D[:, chosen]):
        warn("impulse_response leaves out the impulse that D passes to the output at time 0.")
    starts, rest = model.dynamics.solve_mass(model.B[:, chosen]).T, np.zeros(system.ninputs)
    trials = {i: _Trial(rest, start) for i, start in zip(chosen, starts, strict=True)}
    return _responses(system, "impulse", trials, **shown)


def initial(system: "System", initial_state: Any, **shown: Any) -> Any:
    start = _checks.state("initial_state", initial_state, system.nstates)
    return _responses(system, "initial", {0: _Trial(np.zeros(system.ninputs), start)}, **shown)


def _inputs(system: "System", key: Any) -> list[int]:
    return positions("input", slice(None) if key is None else key, system.input_index)


def _responses(
    system: "System",
    kind: str,
    trials: dict[int, _Trial],
    timepts: Any,
    output_indices: Any,
    timepts_num: Any,
) -> Any:
    if output_indices is not None:
        system = system._channels(output_indices)
    time = _times(system, list(trials.values()), timepts, timepts_num)
    runs = {
        i: system.forced_response(time, np.outer(trial.u, np.ones(len(time))), trial.start)
        for i, trial in trials.items()
    }
    return system._joined(kind, runs)


def _times(system: "System", trials: list[_Trial], timepts: Any, count: Any) -> Array:
    if timepts is not None and _checks.array("timepts", timepts).ndim:
        return _checks.timepts(timepts)
    length = _checks.optional_positive("timepts", timepts)
    count = None if count is None else _checks.integer("timepts_num", count, 2)
    if length and count:
        return np.linspace(0, length, count)
    with blas_threads_for(system.nstates):
        lengths, periods = zip(*(_duration(system, trial) for trial in trials), strict=True)
    length = length or max(lengths)
    if count:
        return np.linspace(0, length, count)
    return grids.time_grid(length, min(periods), len(trials) * (system.nstates + system.noutputs))


def _duration(system: "System", trial: _Trial) -> tuple[float, float]:
    model = system._model
    dynamics = Dynamics(system._drift(trial.u), (), model.dynamics.E)
    if step := bool(trial.u.any()):
        starts = [dynamics.solve_mass(model.B @ trial.u + dynamics.A @ trial.start)]
    else:
        starts = [trial.start]
    if model.G is not None:  # the variance builds up in the modes that the noise excites
        starts.append(dynamics.solve_mass(dense(model.G @ np.cos(np.arange(model.G.shape[1])))))
    starts += [dynamics.solve_mass(Nu @ trial.u) for Nu in model.Nu]
    return grids.duration(dynamics, np.column_stack(starts), model.C, step)
