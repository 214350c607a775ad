"""A nonlinear system of python-control, expanded to second order at an equilibrium."""

from collections.abc import Callable

import control as ct
import numpy as np

from .._equations.matrices import Array, Matrix, is_zero, stacked
from .._equations.taylor import Taylor, taylor
from .._errors import InputError, warn

_CLOSE = 1e-6  # the relative error that passes, in the equilibrium and in the derivatives


def expanded(
    sys: ct.NonlinearIOSystem, x: Array, u: Array
) -> tuple[Array, Matrix, Array, Matrix, Array, list[Matrix]]:
    """Return A, H, B, C, D and N, where C acts on [x; x⊗x]."""
    n, point = len(x), np.r_[x, u]

    def exact(z: Array, t: float = 0.0) -> Array:
        parts = (part(t, z[:n].copy(), z[n:].copy()) for part in (sys.dynamics, sys.output))
        return np.concatenate(list(parts))

    size = len(value := exact(point))  # an error here is the caller's to see
    if len(sys.dynamics(0.0, x.copy(), u.copy())) != n or not np.isfinite(value).all():
        raise InputError(
            f"At x0 and u0, sys must return {n} finite derivatives and finite outputs."
        )

    if sys.noutputs not in (None, size - n):
        raise InputError(f"sys declares {sys.noutputs} outputs, but returns {size - n}.")

    def probed(z: Array, t: float = 0.0) -> Array:
        try:
            found = exact(z, t)
        except Exception:  # the steps reach far beyond where a model is meant to be used
            return np.full(size, np.nan)
        return np.where(found.imag == 0, found.real, np.nan)

    found = taylor(probed, point)
    _require_smooth(found, [*sys.state_labels, *sys.input_labels])
    _require_time_invariant(probed, point, found.scale)
    _require_equilibrium(found, point, sys.state_labels)
    if found.misfit > 10 * _CLOSE:
        warn(
            f"The expansion of sys is off by {found.misfit:.1g} when all variables move at once. "
            "If sys is smooth there, choose units in which its variables are about 1."
        )
    pairs = np.arange(len(point) ** 2).reshape(len(point), -1)
    squares, J, H = pairs[:n, :n].ravel(), found.J, found.H
    dropped = {
        "in u² in its dynamics": H[:n][:, pairs[n:, n:].ravel()],
        "in u² or x·u in its output": H[n:][:, pairs[n:].ravel()],
    }
    if terms := [name for name, M in dropped.items() if not is_zero(M)]:
        warn(
            f"sys has terms {' and '.join(terms)}, which a BilinearSystem cannot hold, so they are "
            "dropped. To keep them, make the input a state: pass it through a fast first-order lag."
        )
    N = [2 * H[:n][:, columns] for columns in pairs[n:, :n]]
    C = stacked([[J[n:, :n], H[n:][:, squares]]])
    return J[:n, :n], H[:n][:, squares], J[:n, n:], C, J[n:, n:], N


def _require_smooth(found: Taylor, labels: list[str]) -> None:
    label, error = labels[found.error.argmax()], found.error.max()
    advice = (
        "Smooth a corner or a jump there, as with tanh(x/ε) for sign(x) and √(x² + ε²) for |x|, or "
        "choose another point. If it only lies nearby, choose units in which the variables are "
        "about 1."
    )
    if not error < 1e-2:
        raise InputError(f"At x0 and u0, sys has no second derivative by {label}. {advice}")
    if found.rough:
        raise InputError(
            f"At x0 and u0, sys has a term like x·|x|, which has no second derivative. {advice}"
        )
    if error > _CLOSE:
        warn(
            f"The derivatives of sys by {label} are uncertain by {error:.1g} of their size. "
            f"{advice}"
        )


@np.errstate(all="ignore")
def _require_time_invariant(f: Callable[[Array, float], Array], point: Array, scale: Array) -> None:
    near = point + np.where(scale > 0, scale, 1) * 0.01 * np.cos(np.arange(len(point)))
    for t in np.pi * 1e3 ** np.arange(-2.0, 3):
        if not np.array_equal(f(near, 0.0), f(near, t), equal_nan=True):
            raise InputError(
                f"sys depends on time: it differs between t = 0 and t = {t:.3g}. Make what varies "
                "an input."
            )


def _require_equilibrium(found: Taylor, point: Array, labels: list[str]) -> None:
    """Compare each derivative with the terms that it is made of."""
    n, scale = len(labels), abs(point) + found.scale
    J, slope = abs(found.J[:n]), found.value[:n]
    if rate := abs(np.linalg.eigvals(J[:, :n])).max():
        for _ in range(n):  # a velocity at rest gets its scale from the position
            scale[:n] = np.maximum(scale[:n], J @ scale / rate)
    if (moving := np.flatnonzero(abs(slope) > _CLOSE * (J @ scale))).size:
        raise InputError(
            f"x0 and u0 are not an equilibrium: the derivative of {labels[moving[0]]} is "
            f"{slope[moving[0]]:.3g} there. control.find_operating_point(sys, x0, u0) finds one "
            "nearby: pass its result as x0."
        )
