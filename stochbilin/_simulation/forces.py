"""What each noise multiplies on the mean path: fᵢ = Nᵢμ + Nuᵢu + Gᵢ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._equations.matrices import Array, Matrix, nonzero_rows, stacked
from .._equations.model import Model


@dataclass(frozen=True, eq=False)
class Forces:
    """fᵢ = varying[i] @ m for the first noises, with the m of `arguments`.

    The other noises are only additive. There may be thousands, so they are columns of one matrix.
    """

    varying: list[Matrix]
    constant: Matrix
    forced: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, touched: Array) -> Self:
        """The model must be `mixed`, and its Nᵢ may act only on the states `touched`."""
        count, forced = max(len(model.dynamics.N), len(model.Nu)), model.forced
        G = model.source("G") if "G" in forced else np.zeros((model.n, 0))
        varying = [N[:, touched] for N in model.dynamics.padded(count).N]
        if "Nu" in forced:
            varying = [stacked([pair]) for pair in zip(varying, model.Nu, strict=True)]
        if "G" in forced:
            varying = [stacked([[M, G[:, [i]]]]) for i, M in enumerate(varying)]
        return cls(varying, G[:, count + nonzero_rows(G[:, count:].T)], forced)

    def arguments(self, means: Array, inputs: Array) -> Array:
        """Return m = [μ; u; 1] along the last axis, with u only beside an Nu, and 1 beside a G."""
        parts = {"Nu": inputs, "G": np.ones((*means.shape[:-1], 1))}
        return np.concatenate([means, *(parts[name] for name in self.forced)], axis=-1)
