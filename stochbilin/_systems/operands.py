"""What a stochastic system can be connected to: checks, broadcasting and labels."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._equations import connections
from .._errors import InputError
from .._labels import counted
from .arguments import Matrices
from .system import System, require_continuous

Labels = dict[str, int] | None
KINDS = (ct.InputOutputSystem, Number, np.generic, np.ndarray, list, tuple, sp.sparray, sp.spmatrix)


@dataclass(frozen=True, eq=False)
class Operand:
    """Matrices, with the labels that still have a meaning."""

    matrices: Matrices
    inputs: Labels = None
    outputs: Labels = None
    states: Labels = None
    scalar: bool = False

    @classmethod
    def of(cls, value: Any) -> "Operand":
        if not isinstance(value, ct.InputOutputSystem):
            D = _checks.matrix("The gain", value)
            return cls(connections.gain(D), scalar=D.shape == (1, 1) and np.ndim(value) == 0)
        if isinstance(value, System) and not value._bilinear:
            return cls(value._matrices, value.input_index, value.output_index, value.state_index)
        ss = _statespace(value)
        matrices = Matrices.checked(ss.A, ss.B, ss.C, ss.D, None, [])
        return cls(matrices, ss.input_index, ss.output_index, ss.state_index)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.D.shape

    @property
    def siso(self) -> bool:
        return self.shape == (1, 1)

    def __str__(self) -> str:
        return f"{counted(self.shape[1], 'input')} and {counted(self.shape[0], 'output')}"

    def diagonal(self, count: int) -> "Operand":
        """Return a one-input, one-output system once for each of `count` channels."""
        if count == 1:
            return self
        return Operand(connections.repeated(self.matrices, count), scalar=self.scalar)

    def filling(self, outputs: int, inputs: int) -> "Operand":
        """Return a one-input, one-output system from every input to every output."""
        gather, spread = (connections.gain(np.ones(s)) for s in [(1, inputs), (outputs, 1)])
        matrices = connections.series(connections.series(gather, self.matrices), spread)
        return Operand(
            matrices,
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
        connections.parallel(first.matrices, second.matrices),
        _agreed(first.inputs, second.inputs, "u"),
        _agreed(first.outputs, second.outputs, "y"),
        _states(first, second),
    )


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
        connections.series(first.matrices, second.matrices),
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
    matrices = connections.loop(forward.matrices, back.matrices, sign)
    return replace(forward, matrices=matrices, states=_states(forward, back))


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


def _agreed(first: Labels, second: Labels, prefix: str) -> Labels:
    """Return the labels of a sum: those that were given, unless they conflict."""
    if first == second:
        return first
    given = [
        index
        for index in (first, second)
        if index and any(label != f"{prefix}[{i}]" for label, i in index.items())
    ]
    return given[0] if len(given) == 1 else None


def _states(first: Operand, second: Operand) -> Labels:
    with_states = [operand for operand in (first, second) if operand.matrices.A.shape[0]]
    return with_states[0].states if len(with_states) == 1 else None
