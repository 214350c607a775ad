"""What drives the state, as the columns of one matrix [B, Nu₁ … Nu_q, G].

The Gramian of that matrix is the model's. So no analysis needs to know of Nu and G.
"""

from dataclasses import dataclass

import numpy as np

from .matrices import Matrix, nonzero_rows, stacked, zeros
from .model import Model


@dataclass(frozen=True)
class Source:
    """B as a whole; or some columns of [Nu₁ … Nu_q] or of G, times a weight."""

    name: str = "B"
    columns: tuple[int, ...] = ()
    weight: float = 1.0

    def matrix(self, model: Model) -> Matrix:
        if self.name == "B":
            return model.B
        if self.name not in model.forced:
            return zeros(model.n, len(self.columns))
        return self.weight * model.source(self.name)[:, list(self.columns)]


def sources_of(*models: Model) -> tuple[Source, ...]:
    """Return B, and the other columns that are not zero in all of these `mixed` models."""
    found = [Source()]
    for name in ("Nu", "G"):
        used = [nonzero_rows(it.source(name).T) for it in models if name in it.forced]
        if used:
            found.append(Source(name, tuple(np.unique(np.concatenate(used)).tolist())))
    return tuple(found)


def driven(model: Model, sources: tuple[Source, ...] | None = None) -> Model:
    """Return the model under independent noises, with its sources as the input matrix."""
    model = model.mixed
    parts = [it.matrix(model) for it in sources or sources_of(model)]
    return model.driven_by(stacked([parts]) if len(parts) > 1 else parts[0])
