"""The maps between a reduced model's states and those of the systems it came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from operator import matmul
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._equations.matrices import Array, Matrix, read_only
from .._errors import InputError
from .._typing import Floats, Stored


@dataclass(frozen=True, eq=False)
class Step:
    """One projection, of the system whose fingerprint is `parent`."""

    parent: str
    V: Matrix
    W: Matrix
    method: str  # "os", "bt", "matchdc", "h2", "project" or "realization"
    gamma: float = 1.0
    horizon: float | None = None
    initial_states: bool = False


class Projection:
    """The bases of a reduced model: x ≈ V x̂ and x̂ = Wᵀx, with WᵀV = I.

    It is the attribute ``projection`` of a reduced model. If that model was reduced in several
    steps, the bases map to the original system.

    Examples
    --------
    >>> rom = sb.models.stochastic_heat(5).reduce_os(4)
    >>> rom.projection
    <Projection: 25 states to 4>
    """

    def __init__(self, steps: tuple[Step, ...]) -> None:
        self._steps = steps

    def __repr__(self) -> str:
        return f"<Projection: {self._steps[0].V.shape[0]} states to {self._steps[-1].V.shape[1]}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": [vars(step) for step in self._steps]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._steps = tuple(Step(**entries) for entries in state["steps"])

    @cached_property
    def _bases(self) -> tuple[Matrix, Matrix]:
        V = reduce(matmul, (step.V for step in self._steps))
        return V, reduce(matmul, (step.W for step in self._steps))

    @property
    def V(self) -> Stored:
        """The trial basis, n×r. It is sparse for a realization of a large sparse system.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(4).projection.V.shape
        (25, 4)
        """
        return read_only(self._bases[0])

    @property
    def W(self) -> Stored:
        """The test basis, n×r: the reduced drift is WᵀE⁻¹AV.

        Examples
        --------
        >>> projection = sb.models.stochastic_heat(5).reduce_bt(4).projection
        >>> np.allclose(projection.W.T @ projection.V, np.eye(4))
        True
        """
        return read_only(self._bases[1])

    def lift(self, x: ArrayLike) -> Floats:
        """Return V x̂, the full state that a reduced state stands for.

        Parameters
        ----------
        x : array_like
            Reduced states, along the first axis.

        Returns
        -------
        ndarray
            Full states, along the first axis.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(2).projection.lift([1, 0]).shape
        (25,)
        """
        return _applied(self.V, x)

    def restrict(self, x: ArrayLike) -> Floats:
        """Return Wᵀx, the reduced state that stands for a full state.

        Parameters
        ----------
        x : array_like
            Full states, along the first axis.

        Returns
        -------
        ndarray
            Reduced states, along the first axis.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(2).projection.restrict(np.ones(25)).shape
        (2,)
        """
        return _applied(self.W.T, x)

    def _since(self, ancestor: str) -> Projection | None:
        """Return the part of the chain that starts at the system with this fingerprint."""
        for i, step in reversed(list(enumerate(self._steps))):
            if step.parent == ancestor:
                return Projection(self._steps[i:]) if i else self
        return None


def _applied(M: Matrix, value: ArrayLike) -> Array:
    x = _checks.array("x", value)
    x = x.reshape(x.shape or 1)
    if len(x) != M.shape[1]:
        raise InputError(f"x must have {M.shape[1]} states on its first axis, not shape {x.shape}.")
    return (M @ x.reshape(len(x), prod(x.shape[1:]))).reshape(M.shape[0], *x.shape[1:])
