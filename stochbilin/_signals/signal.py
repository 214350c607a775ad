"""Inputs as functions of time, and their norms."""

import math
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._equations.matrices import EPS, Array, norm
from .._errors import ConvergenceError, InputError
from .mesh import Mesh
from .pieces import PROBES, Pieces, pieces_of


class Signal:
    """An input on the grid `time`: a function, or samples that are linear in between."""

    def __init__(self, timepts: Any, inputs: Any, count: int) -> None:
        self.time = _checks.timepts(timepts)
        given = np.asarray(timepts).dtype
        precision = max(float(np.finfo(given).eps), EPS) if given.kind == "f" else EPS
        # By how much a difference of two times may be off, as it is in a log of single precision.
        self.rounding = (6 * EPS + 2 * precision) * float(abs(self.time).max())
        self.count = count
        self._function = inputs if callable(inputs) else None
        if self._function is not None:
            self.samples = self.at(self.time)
            return
        samples, shape = _checks.array("inputs", inputs), (count, len(self.time))
        if samples.ndim == 0:
            samples = np.full(shape, samples)
        elif samples.ndim == 1 and count == 1:
            samples = samples[None]
        _checks.require_shape("inputs", samples, shape, "(ninputs by len(timepts))")
        self.samples = samples

    @property
    def is_function(self) -> bool:
        return self._function is not None

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    def ends_by(self, horizon: float) -> bool:
        return self.duration <= horizon + self.rounding

    def __call__(self, t: float) -> Array:
        if self._function is None:
            return self.at(np.array([t]))[:, 0]
        return self._checked(t, self._function(t))

    def _checked(self, t: float, given: Any) -> Array:
        plain = isinstance(given, float) and math.isfinite(given)  # an integrator asks very often
        value = np.array(given) if plain else _checks.array(f"inputs({t:g})", given)
        if value.ndim == 0:
            return np.full(self.count, value)
        if value.size != self.count:
            raise InputError(
                f"inputs({t:g}) must return one value per input, {self.count} in all, but has "
                f"shape {value.shape}."
            )
        return value.ravel()

    def at(self, times: Array) -> Array:
        """Return one column for each time."""
        if self._function is not None:
            values = [copy(self._function(t)) for t in times.tolist()]  # it may reuse its array
            with suppress(ValueError):  # checking all at once is quicker, but names no time
                found = _checks.array("inputs", values)
                found = np.repeat(found, self.count) if found.ndim == 1 else found
                return found.reshape(len(times), self.count).T
            values = list(map(self._checked, times.tolist(), values))
            return np.array(values).reshape(len(times), self.count).T
        left = np.clip(np.searchsorted(self.time, times, "right") - 1, 0, len(self.time) - 2)
        part = (times - self.time[left]) / (self.time[left + 1] - self.time[left])
        before = self.samples[:, left]
        return before + part * (self.samples[:, left + 1] - before)

    def corners(self) -> Array:
        """Return the positions in `time` between which the samples are linear, with both ends."""
        u, gaps = self.samples, np.diff(self.time)
        line = u[:, :-2] + gaps[:-1] / (gaps[:-1] + gaps[1:]) * (u[:, 2:] - u[:, :-2])
        inner = (abs(u[:, 1:-1] - line) > 8 * EPS * abs(line)).any(axis=0)
        return np.flatnonzero(np.concatenate([[True], inner, [True]]))

    @cached_property
    def probes(self) -> tuple[Array, Array]:
        """Evenly spread times, and the values there in rows. They show a function's pulses."""
        times = self.time[0] + self.duration * (np.arange(PROBES) + 0.5) / PROBES
        return times, self.at(times).T

    @cached_property
    def stops(self) -> Mesh:
        """The steps whose ends an adaptive method must not pass over, lest it miss a pulse."""
        return pieces_of(self, coarse=True).mesh

    @cached_property
    def peaks(self) -> Array:
        """Each input's largest size, as far as the stops show it."""
        return abs(self.at(self.stops.nodes)).max(axis=1)

    @cached_property
    def pieces(self) -> Pieces:
        """The fit that a simulation sees too. For a bound it must be close."""
        pieces = pieces_of(self)
        if not pieces.error <= 1e-6:
            raise ConvergenceError(
                f"inputs could not be integrated: it is off its fit by {pieces.error:.2g} of its "
                "peak. Pass samples instead of a function."
            )
        return pieces

    @cached_property
    def norms(self) -> Array:
        """Each input's L² norm, or a little more."""
        if self._function is None:
            units = np.where(self.samples.any(axis=1), abs(self.samples).max(axis=1), 1)
            return units * np.sqrt(np.trapezoid((self.samples / units[:, None]) ** 2, self.time))
        low, high = self.pieces.norm_limits()
        # A function that is zero but for an instant has no lower limit, and needs none.
        if 0 < 1.05 * norm(low) < norm(high):
            raise ConvergenceError(
                f"The norm of inputs could not be integrated: it seems to lie between "
                f"{norm(low):.3g} and {norm(high):.3g}. Pass samples instead of a function."
            )
        return high
