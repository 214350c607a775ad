"""What a system can be connected to: checks, broadcasting and labels."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._equations import connections
from .._equations.model import Model
from .._errors import InputError
from .._labels import counted, positions
from .arguments import checked_model, require_continuous
from .naming import is_given

Index = dict[str, int] | None
KINDS = (ct.InputOutputSystem, Number, np.generic, np.ndarray, list, tuple, sp.sparray, sp.spmatrix)


@dataclass(frozen=True, eq=False)
class Operand:
    """A model, with the labels that still have a meaning."""

    model: Model
    inputs: Index = None
    outputs: Index = None
    states: Index = None
    scalar: bool = False

    @classmethod
    def of(cls, value: Any) -> "Operand":
        """Convert a gain or one of python-control's linear systems."""
        if not isinstance(value, ct.InputOutputSystem):
            D = _checks.matrix("The gain", value)
            return cls(connections.gain(D), scalar=D.shape == (1, 1) and np.ndim(value) == 0)
        ss = _statespace(value)
        model = checked_model(ss.A, ss.B, ss.C, ss.D, None, [])
        return cls(model, ss.input_index, ss.output_index, ss.state_index)

    @property
    def shape(self) -> tuple[int, int]:
        return self.model.D.shape

    @property
    def siso(self) -> bool:
        return self.shape == (1, 1)

    def __str__(self) -> str:
        return f"{counted(self.shape[1], 'input')} and {counted(self.shape[0], 'output')}"

    def diagonal(self, count: int) -> "Operand":
        """Return a one-input, one-output system once for each of `count` channels."""
        if count == 1:
            return self
        return Operand(connections.repeated(self.model, count), scalar=self.scalar)

    def filling(self, outputs: int, inputs: int) -> "Operand":
        """Return a one-input, one-output system from every input to every output."""
        gather, spread = (connections.gain(np.ones(s)) for s in [(1, inputs), (outputs, 1)])
        model = connections.series(connections.series(gather, self.model), spread)
        return Operand(
            model,
            self.inputs if inputs == 1 else None,
            self.outputs if outputs == 1 else None,
            self.states,
        )


@np.errstate(over="ignore", invalid="ignore")
def parallel(first: Operand, second: Operand) -> Operand:
    if first.shape != second.shape:
        if not (first.siso or second.siso):
            raise InputError(f"Cannot add a system with {first} to one with {second}.")
        first = first.filling(*second.shape) if first.siso else first
        second = second.filling(*first.shape) if second.siso else second
    return Operand(
        connections.parallel(first.model, second.model),
        _agreed(first.inputs, second.inputs, "input"),
        _agreed(first.outputs, second.outputs, "output"),
        _states(first, second),
    )


def appended(first: Operand, second: Operand) -> Operand:
    return Operand(
        connections.appended(first.model, second.model),
        _chained(first.inputs, second.inputs, "input"),
        _chained(first.outputs, second.outputs, "output"),
        _states(first, second),
    )


def appended_bilinear(first: Operand, second: Operand) -> Operand:
    """Each input keeps its own N, as each noise does in systems that are independent."""
    padded = (
        replace(it.model, dynamics=it.model.dynamics.padded(it.shape[1])) for it in (first, second)
    )
    one, other = connections.separated(*padded)
    return appended(replace(first, model=one), replace(second, model=other))


def difference(first: Operand, second: Operand) -> Operand:
    return parallel(first, series(second, Operand.of(-1)))


@np.errstate(over="ignore", invalid="ignore")
def series(first: Operand, second: Operand) -> Operand:
    """Return ``second * first``."""
    if first.siso:
        first = first.diagonal(second.shape[1])
    elif second.siso:
        second = second.diagonal(first.shape[0])
    if first.shape[0] != second.shape[1]:
        raise InputError(
            f"In a * b the outputs of b drive a, but b has {counted(first.shape[0], 'output')} "
            f"and a has {counted(second.shape[1], 'input')}."
        )
    return Operand(
        connections.series(first.model, second.model),
        (second if first.scalar else first).inputs,
        (first if second.scalar else second).outputs,
        _states(first, second),
    )


@np.errstate(over="ignore", invalid="ignore")
def loop(forward: Operand, back: Operand, sign: float) -> Operand:
    outputs, inputs = forward.shape
    if back.siso and outputs == inputs:
        back = back.diagonal(inputs)
    if back.shape != (inputs, outputs):
        raise InputError(
            f"other must have {counted(outputs, 'input')} and {counted(inputs, 'output')} to "
            f"close the loop, but has {back}."
        )
    model = connections.loop(forward.model, back.model, sign)
    return replace(forward, model=model, states=_states(forward, back))


def subsystem(whole: Operand, key: object, bilinear: bool = False) -> Operand:
    if not isinstance(key, tuple) or len(key) != 2:
        raise InputError(f"A system takes two indices, [outputs, inputs], not {key!r:.60}.")
    outputs = positions("output", key[0], whole.outputs or {})
    inputs = positions("input", key[1], whole.inputs or {})

    def chosen(index: Index, places: list[int]) -> Index:
        labels = list(index or ())
        return {labels[place]: i for i, place in enumerate(places)}

    model = connections.subsystem(whole.model, outputs, inputs)
    if bilinear:
        model = model.replaced(N=tuple(model.dynamics.N[i] for i in inputs))
    return Operand(
        model, chosen(whole.inputs, inputs), chosen(whole.outputs, outputs), whole.states
    )


def _statespace(system: ct.InputOutputSystem) -> ct.StateSpace:
    if not isinstance(system, ct.StateSpace | ct.TransferFunction):
        advice = "control.linearize gives a StateSpace."
        raise InputError(
            f"A StochasticLTI cannot be connected to a {type(system).__name__}, only to a gain, a "
            "StateSpace, a TransferFunction or another StochasticLTI."
            + (f" {advice}" if isinstance(system, ct.NonlinearIOSystem) else "")
        )
    require_continuous(f"The {type(system).__name__} {system.name}", system)
    if isinstance(system, ct.StateSpace):
        return system
    for numerator, denominator in zip(system.num_array.flat, system.den_array.flat, strict=True):
        for polynomial in (numerator, denominator):
            _checks.array(f"The TransferFunction {system.name}", polynomial)
        if len(numerator) > len(denominator):
            raise InputError(
                f"The TransferFunction {system.name} is improper, so it has no state-space form. "
                "Add a fast pole for each zero too many."
            )
    return ct.ss(system)


def _agreed(first: Index, second: Index, word: str) -> Index:
    """Return the labels of a sum: those that were given, unless they conflict."""
    if first == second:
        return first
    given = [index for index in (first, second) if index and is_given(word, index)]
    return given[0] if len(given) == 1 else None


def _chained(first: Index, second: Index, word: str) -> Index:
    """Return the labels of both in a row, if some were given and none is repeated."""
    if not (first and second and (is_given(word, first) or is_given(word, second))):
        return None
    labels = [*first, *second]
    return {label: i for i, label in enumerate(labels)} if len({*labels}) == len(labels) else None


def _states(first: Operand, second: Operand) -> Index:
    with_states = [operand for operand in (first, second) if operand.model.n]
    return with_states[0].states if len(with_states) == 1 else None
