"""How far the state reaches in a direction z (Section 3.1 of the paper; Section 5 if bilinear).

    sup E|⟨x, z⟩| ≤ √(zᵀPz)·‖u‖

That is the error bound of the output zᵀx against a model without states.
"""

from .._equations.matrices import Array
from .._equations.model import Model
from .error_factor import Comparison


def in_direction(model: Model, z: Array) -> Comparison:
    return Comparison.with_zero(z[None], model.B.shape[1])
