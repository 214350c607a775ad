"""Sums, products and feedback of stochastic systems."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from .. import _checks
from .._equations import connections
from .._errors import InputError
from .._labels import positions
from .operands import KINDS, Operand, loop, parallel, series
from .system import System, derived_name, given_name


class DropsNoiseError(InputError, AttributeError):
    """python-control wants a deterministic system. As an `AttributeError` it suits `hasattr`."""


class WithAlgebra(System):
    __array_ufunc__ = None  # NumPy then leaves ``array * system`` to __rmul__
    __iter__ = None  # Python would otherwise iterate through __getitem__

    @property
    def params(self) -> NoReturn:
        """Refuse python-control's interconnections, which ask each subsystem for this.

        :meta private:
        """
        raise DropsNoiseError(
            f"python-control cannot connect the StochasticLTI {self.name} without dropping its "
            "noise. Connect it to linear systems with +, * and its own feedback method: "
            "(plant * K).feedback() closes the loop of control.feedback(K, plant). "
            "to_statespace() gives the mean dynamics."
        )

    def __neg__(self) -> Self:
        return self.__rmul__(-1)

    def __add__(self, other: Any) -> Self:
        return self._operation(other, parallel)

    def __radd__(self, other: Any) -> Self:
        return self._operation(other, lambda own, left: parallel(left, own))

    def __sub__(self, other: Any) -> Self:
        return self._operation(other, lambda own, right: parallel(own, _negated(right)))

    def __rsub__(self, other: Any) -> Self:
        return self._operation(other, lambda own, left: parallel(left, _negated(own)))

    def __mul__(self, other: Any) -> Self:
        return self._operation(other, lambda own, right: series(right, own))

    def __rmul__(self, other: Any) -> Self:
        return self._operation(other, series)

    def __truediv__(self, other: Any) -> Self:
        if not isinstance(other, KINDS):
            return NotImplemented
        divisor = _number("The divisor", other)
        if divisor == 0:
            raise InputError("The divisor must not be zero.")
        return self * (1 / divisor)

    def feedback(self, other: Any = 1, sign: float = -1) -> Self:
        """Close a loop: the input becomes r + sign·other(y), and the result maps r to y.

        Parameters
        ----------
        other : float, matrix, StateSpace, TransferFunction or StochasticLTI
            The return path. One with a single input and output acts on each channel of a square
            system. A stochastic one shares this system's noise: see `independent`.
        sign : float
            -1 for negative feedback, 1 for positive.

        Returns
        -------
        StochasticLTI
            With this system's inputs and outputs. Its states come before those of `other`.

        Raises
        ------
        ValueError
            If the sizes do not fit, or the feedthroughs make I − sign·D₂D₁ singular.

        Examples
        --------
        >>> plant = sb.StochasticLTI(-1, 1, N=1.5)
        >>> plant.is_mean_square_stable(), plant.feedback(2).is_mean_square_stable()
        (False, True)
        >>> (plant * ct.tf(1, [1, 0])).feedback().nstates
        2
        """
        return self._built(loop(Operand.of(self), Operand.of(other), _number("sign", sign)))

    def __getitem__(self, key: Any) -> Self:
        """Return ``system[outputs, inputs]``, each chosen by index, label, slice or list.

        Examples
        --------
        >>> sb.models.stochastic_heat(5)[[0, "y[7]"], :].output_labels
        ['y[0]', 'y[7]']
        """
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"A system takes two indices, [outputs, inputs], not {key!r:.60}.")
        outputs = positions("output", key[0], self.output_index)
        inputs = positions("input", key[1], self.input_index)
        part = Operand(
            connections.subsystem(self._matrices, outputs, inputs),
            _chosen(self.input_labels, inputs),
            _chosen(self.output_labels, outputs),
            self.state_index,
        )
        return self._built(part, given_name(self) and derived_name(self, "indexed"))

    def _operation(self, other: Any, connect: Callable[[Operand, Operand], Operand]) -> Self:
        if not isinstance(other, KINDS):
            return NotImplemented
        return self._built(connect(Operand.of(self), Operand.of(other)))

    def _built(self, result: Operand, name: str | None = None) -> Self:
        system = self._assemble(result.matrices, name, result.inputs, result.outputs, result.states)
        if self.projection and system._fingerprint == self._fingerprint:  # only the output is new
            system._projection = self.projection
        return system


Stochastic = TypeVar("Stochastic", bound=WithAlgebra)


def independent(a: Stochastic, b: Stochastic) -> tuple[Stochastic, Stochastic]:
    """Return two stochastic systems with separate noises, for connecting or comparing them.

    Systems otherwise share their noise. Both results have the noises of `a` followed by those of
    `b`, and each has zero matrices N for the other's.

    Parameters
    ----------
    a, b : StochasticLTI
        They may differ in the number of noises and in their covariance.

    Returns
    -------
    tuple of StochasticLTI
        Each behaves as before on its own, and keeps its name and labels.

    Examples
    --------
    >>> plant = sb.StochasticLTI(-1, 1, N=1)
    >>> round((plant - plant).h2_norm(), 6)
    0.0
    >>> first, second = sb.independent(plant, plant)
    >>> round((first - second).h2_norm(), 6)
    1.0
    """
    for name, system in {"a": a, "b": b}.items():
        if not isinstance(system, WithAlgebra):
            raise InputError(f"{name} must be a StochasticLTI, not a {type(system).__name__}.")
    first, second = (
        it._assemble(
            M, given_name(it), it.input_index, it.output_index, it.state_index, it.projection
        )
        for it, M in zip((a, b), connections.separated(a._matrices, b._matrices), strict=True)
    )
    return first, second


def _negated(operand: Operand) -> Operand:
    return series(operand, Operand.of(-1))


def _chosen(labels: list[str], places: list[int]) -> dict[str, int]:
    return {labels[place]: i for i, place in enumerate(places)}


def _number(name: str, value: Any) -> float:
    if not (isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)):
        raise InputError(f"{name} must be a number, not {value!r:.60}.")
    return float(_checks.array(name, value))
