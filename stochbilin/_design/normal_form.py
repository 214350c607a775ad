"""A system with the same H∞ norm, in which all that matters to the norm has a size near 1.

In a difference such as plant − rom, large states cancel in the output. Balancing in twice the
working precision carries out that cancellation before anything is rounded.
"""

from dataclasses import replace

import numpy as np

from .._equations.dense.conditioning import BalancedBasis
from .._equations.matrices import EPS, dense, is_zero, largest, power_of_two
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .units import in_units, reached_units

_RESOLVED = EPS**1.5  # of the states' share in the output: what cancels to less counts as zero


def normal_form(model: Model, direct: float) -> tuple[Model, float]:
    """Return a dense model without E, and the unit of its norm. `direct` is the norm of D.

    It has no states if they add nothing to that.
    """
    model = _connected_part(replace(model, G=None).mixed)
    if _is_own_difference(model):
        return model.restricted(np.arange(0)), direct
    explicit = model.explicit()
    units = reached_units(explicit, balancing_scale(explicit.dynamics))
    model, A = in_units(model, units), explicit.dynamics.in_units(units).A
    # Only with time in the system's own unit are B and Nu of comparable weight.
    root = power_of_two(np.exp(np.linalg.slogdet(A)[1] / (2 * model.n)))
    output = power_of_two(abs(dense(model.C)).max())
    dynamics = model.dynamics
    dynamics = Dynamics(dynamics.A / root**2, tuple(N / root for N in dynamics.N), dynamics.E)
    sources = np.hstack([model.B / root**2, *(Nu / root for Nu in model.Nu)])
    model, D, count = Model(dynamics, sources, model.C / output), dense(model.D), len(model.Nu)

    basis = BalancedBasis.of(model, np.ones(model.n))
    model, hankel = basis.model(model), largest(basis.sizes) ** 2
    if hankel < _RESOLVED:
        return model.restricted(np.arange(0)), direct
    scale = power_of_two(np.sqrt(max(hankel, direct / output)))
    B, *Nu = np.hsplit(model.B / scale, 1 + count)
    unit = float(output * scale**2)
    return Model(model.dynamics, B, model.C / scale, D / unit, Nu=tuple(Nu)), unit


def _is_own_difference(model: Model) -> bool:
    """Tell whether swapping the halves of the state only negates C, as for plant − plant."""
    swapped = model.restricted(np.roll(np.arange(model.n), model.n // 2))
    return swapped.fingerprint == model.fingerprint and is_zero(swapped.output + model.output)


def _connected_part(model: Model) -> Model:
    """Drop the states that no path of nonzero entries links to both the input and the output."""
    sources = sum((abs(dense(Nu)) for Nu in model.Nu), abs(dense(model.B)))
    model = model.restricted(model.dynamics.driven_states(sources))
    return model.restricted(model.dynamics.transposed().driven_states(model.output.T))
