"""The first and second derivatives of a function, by differences with Richardson's extrapolation.

f(z + h) ≈ f(z) + J h + H (h⊗h)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from .matrices import EPS, Array, Matrix
from .steps import Function, steps


@dataclass(frozen=True, eq=False)
class Taylor:
    value: Array
    J: Array
    H: Matrix
    scale: Array  # of each variable: a change that is known to matter, or 0
    error: Array  # of each variable's derivatives, relative to the change in f that its step makes
    misfit: float = 0.0  # likewise, of the whole expansion along a move of all variables
    rough: bool = False  # whether a term such as x·|x| shows along that move


@np.errstate(all="ignore")
def taylor(f: Function, point: Array) -> Taylor:
    size, value, chosen = len(point), f(point), steps(f, point)
    J, error = np.zeros((len(value), size)), np.where(chosen.natural > 0, 0, np.inf)
    if np.isinf(error).any():
        return Taylor(value, J, None, chosen.scale, error)
    noise = abs(value)

    def derivative(*axes: int) -> Array:
        def at(h: Array) -> tuple[Array, Array, Array]:
            return _extrapolated(partial(_difference, f, point, value, axes), h, noise)

        found, relative = _best(at, chosen.natural[list(axes)], chosen.usual[list(axes)])
        error[list(axes)] = np.maximum(error[list(axes)], relative)
        return found

    for j in range(size):
        J[:, j] = derivative(j)
    noise = noise + abs(J) @ abs(point)  # the terms that cancel at the point
    rows, columns, entries = [], [], []
    for i, j in combinations_with_replacement(range(size), 2):
        found = derivative(i, j)
        for column in {i * size + j, j * size + i}:
            rows += list(np.flatnonzero(found))
            columns += [column] * np.count_nonzero(found)
            entries += list(found[found != 0] / 2)
    H = sp.csr_array((entries, (rows, columns)), (len(value), size**2), dtype=float)
    move = chosen.nearby / 4
    misfit, rough = _misfit(f, point, J, H, move, noise), _is_rough(f, point, move, noise)
    return Taylor(value, J, H, chosen.scale, error, misfit, rough)


def _is_rough(f: Function, point: Array, move: Array, noise: Array) -> bool:
    """Halving the step divides an extrapolated slope's error by 16, but with x·|x| only by 2."""
    sizes, value = 0.5 ** np.arange(16)[:, None], f(point)
    along = partial(_difference, lambda t: f(point + t * move), np.zeros(1), value, (0,))
    slopes, changes = np.swapaxes([along(h) for h in sizes], 0, 1)
    gaps = np.diff(slopes[1:] + np.diff(slopes, axis=0) / 3, axis=0)
    is_clear = abs(gaps) > 1e3 * EPS * ((changes + noise) / sizes)[2:]
    ratios = np.where(is_clear[1:], gaps[:-1] / gaps[1:], np.nan)
    runs = np.lib.stride_tricks.sliding_window_view(ratios, 4, axis=0)
    return bool(np.any((np.ptp(runs, axis=2) < 0.1) & (abs(runs[..., 0] - 2) < 0.9)))


def _misfit(f: Function, point: Array, J: Array, H: Matrix, move: Array, noise: Array) -> float:
    """Compare with the derivatives along one line, which shows a term that the axes hid."""
    value, square, one = f(point), np.kron(move, move), np.ones(1)
    size, worst = abs(J) @ abs(move) + abs(H) @ abs(square), 0.0
    for axes, expected in {(0,): J @ move, (0, 0): 2 * H @ square}.items():
        along = partial(_difference, lambda t: f(point + t * move), 0 * one, value, axes)
        found, error, change = _extrapolated(along, one.repeat(len(axes)), noise)
        excess = (abs(found - expected) - 10 * error) / (size + change)
        worst = max(worst, np.nan_to_num(excess, neginf=0).max())
    return worst


def _difference(
    f: Function, point: Array, value: Array, axes: tuple[int, ...], h: Array
) -> tuple[Array, Array]:
    """Return a central difference quotient, and the largest change of f among its points."""
    moves = [np.eye(1, len(point), axis)[0] * step for axis, step in zip(axes, h, strict=True)]
    if len(axes) == 1:
        terms = [(moves[0], 0.5), (-moves[0], -0.5)]
    elif axes[0] == axes[1]:
        terms = [(moves[0], 1.0), (-moves[0], 1.0)]
    else:
        terms = [(a * moves[0] + b * moves[1], a * b / 4) for a in (1, -1) for b in (1, -1)]
    changes = np.array([f(point + move) - value for move, _ in terms])
    return [weight for _, weight in terms] @ changes / h.prod(), abs(changes).max(axis=0)


def _extrapolated(
    difference: Callable[[Array], tuple[Array, Array]], h: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Return the limit of the quotients, its error, and the size against which that counts."""
    (coarse, change), (middle, _), (fine, _) = map(difference, (h, h / 2, h / 4))
    first, second = middle + (middle - coarse) / 3, fine + (fine - middle) / 3
    error = abs(second - first) / 15 + 16 * EPS * (change + noise) / h.prod()
    return second + (second - first) / 15, np.nan_to_num(error, nan=np.inf), change / h.prod()


def _best(
    at: Callable[[Array], tuple[Array, Array, Array]], natural: Array, usual: Array
) -> tuple[Array, float]:
    """Take each entry from the steps that suit it. Return them, and the worst relative error."""
    found, error, size = at(natural)
    size, unsure = np.nan_to_num(size, posinf=0), np.ones(len(found), bool)
    for h in [usual] * bool(np.any(usual != natural)) + [None] * 3:
        if h is None:
            h = natural = natural / 8
            if not (unsure := error > 1e-8 * size).any():
                break
        other, smaller, _ = at(h)
        better = unsure & (smaller < error)
        found, error = np.where(better, other, found), np.where(better, smaller, error)
    relative = np.where(size > 0, error / size, np.where(np.isinf(error), np.inf, 0))
    return np.where(abs(found) > 10 * error, found, 0.0), float(relative.max(initial=0))
