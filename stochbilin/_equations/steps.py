"""Steps for differences of a function whose variables have unknown units.

Along each axis the function is compared with a parabola, at steps of all sizes. Rounding makes the
misfit erratic. A term of higher order makes it rise steadily, and a corner makes it constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .matrices import Array, power_of_two

Function = Callable[[Array], Array]  # NaN where it is not defined

_INNER = np.sqrt(2) - 1  # of two steps. Being irrational, it keeps rounding errors erratic.
_BENT = 1e-4  # the relative misfit that ends the range of steps, at some 3 % of a natural unit
_CLEAN = 1e-10  # the relative misfit below which rounding does no harm


class Steps(NamedTuple):
    """For each variable. One that enters linearly gets a huge step, which is the most accurate."""

    natural: Array  # from the function's own shape; 0 at a jump, or where it is not defined
    usual: Array  # for a parabola, whose shape may mislead: the step for a variable of size 1
    scale: Array  # a change that is known to matter, or 0
    nearby: Array  # a move of all variables at once, in which none hides the others


def steps(f: Function, point: Array) -> Steps:
    """Look from points nearby too, since x·sin(u) shows nothing along the axes."""
    scans = [[_Scan(f, point, j)] for j in range(len(point))]
    slopes = np.transpose([it[0].slope for it in scans])

    def chosen() -> Steps:
        natural, usual, scale = np.transpose([_chosen(it) for it in scans])
        known = np.where([any(it.shows_scale for it in axis) for axis in scans], natural, 0)
        moves = np.minimum(_balanced(slopes, known, _usual(point)), natural)
        return Steps(
            natural, usual, scale, moves * (0.6 + 0.3 * np.cos(np.arange(len(point)) ** 2))
        )

    nearby = chosen().nearby
    for factor in [1] if any(it[0].shows_scale for it in scans) else [1e-8, 1, 1e8]:
        for j, axis in enumerate(scans):
            axis.append(_Scan(f, point + factor * nearby * (np.arange(len(point)) != j), j))
    return chosen()


def _usual(value: Array) -> Array:
    return 0.03 * np.maximum(abs(value), 1)


def _balanced(slopes: Array, known: Array, default: Array) -> Array:
    """Fill in the moves that are 0, so that they change f as much as the known ones do."""
    moves = known.copy()
    while (unknown := moves == 0).any():
        changes = (slopes @ moves)[:, None]
        fitting = np.where(changes * slopes > 0, changes / slopes, np.inf).min(axis=0)
        if (reached := unknown & (fitting > 0) & (fitting < np.inf)).any():
            moves[reached] = fitting[reached]
        else:
            moves[unknown.argmax()] = default[unknown.argmax()]
    return moves


class _Scan:
    """What the values of f show along one axis. Steps are given by their places in `steps`."""

    def __init__(self, f: Function, point: Array, axis: int) -> None:
        self.steps = max(1e-22, 1e-11 * abs(point[axis])) * 3.3 ** np.arange(76)
        self.usual = int(np.searchsorted(self.steps, _usual(point[axis])))
        direction, centre = np.eye(1, len(point), axis)[0], f(point)
        sides, places = (1, -1, _INNER, -_INNER), np.arange(len(self.steps))[:, None]
        values = np.array([[f(point + s * h * direction) for h in self.steps] for s in sides])
        moving = np.isfinite(centre) & np.any(values != centre, axis=(0, 1))
        values = (values - centre)[:, :, moving]
        odd, even = values[::2] - values[1::2], values[::2] + values[1::2]
        offset, size = abs(odd[0] - odd[1] / _INNER), abs(odd[0]) + abs(even[0])
        misfit = offset + abs(even[0] - even[1] / _INNER**2)
        misfit = np.where(misfit == 0, 0, np.minimum(misfit / size, 1))
        self.limit = int((limits := _limits(misfit, offset, self.usual)).min(initial=len(places)))
        # Below its last clean stretch, a value has lost terms to rounding.
        clean = (misfit < _CLEAN) & (places <= limits)
        self.floor = np.where(clean & ~_moved(clean, 1, False), places, 0).max(initial=0)
        # A parabola turns where its square term overtakes the linear one.
        curved = abs(even[0]) > 0.01 * abs(odd[0])
        turns = curved & ~_moved(curved, 1, True) & curved[-1]
        self.curved, self.turn = curved[-1].any(), np.where(turns, places, -1).max(initial=-1)
        self.shows_scale = self.limit < len(places) or self.turn >= 0
        place = max(self.floor, min(self.limit, self.usual if self.turn < 0 else self.turn))
        self.slope = np.zeros(len(centre))
        self.slope[moving] = np.nan_to_num(abs(odd[0, place]) / (2 * self.steps[place]), posinf=0)


def _limits(misfit: Array, offset: Array, usual: int) -> Array:
    """Return the largest step for each value, or the number of steps if there is no limit."""
    count, places = len(misfit), np.arange(len(misfit))[:, None]
    before, bent = _moved(misfit, 1, 1), misfit > _BENT
    rising = (misfit > 2 * before) & (misfit < 1e4 * before)
    steady = np.all([_moved(rising, k, False) for k in range(4)], axis=0) & (misfit > _CLEAN / 10)
    smooth = steady & (bent | ~_moved(rising, -1, False))
    corner = _moved(_settled(offset) & (misfit > _CLEAN), -1, False)
    abrupt = bent & np.logical_and.accumulate(~(misfit <= _BENT)[::-1])[::-1] & (places >= usual)
    ends = smooth | corner | abrupt | np.isnan(misfit)
    return np.where(ends, places - 2 + (smooth & bent), count).min(axis=0)


def _settled(offset: Array) -> Array:
    """Tell where the offset stays constant, unless it is one unit of rounding in an erratic run."""
    constant = np.ptp([_moved(offset, -k, np.nan) for k in range(4)], axis=0) < 1e-3 * offset
    erratic = np.where(abs(offset - _moved(offset, 1, 0)) > 0.01 * offset, offset, np.nan)
    alike = abs(np.log(erratic[:, None] / offset)) < np.log(30)
    return constant & (alike.sum(axis=0) < 14)  # a term that grows passes this size in 6 steps


def _moved(M: Array, by: int, fill: float) -> Array:
    """Return the array whose row k is row k − by of M."""
    moved = np.roll(M, by, axis=0)
    moved[slice(by) if by >= 0 else slice(by, None)] = fill
    return moved


def _chosen(scans: list[_Scan]) -> tuple[float, float, float]:
    """Return a variable's natural and usual step, and its scale. The first scan is at the point."""
    sizes, usual, floor = scans[0].steps, scans[0].usual, scans[0].floor
    limit, turn = min(it.limit for it in scans), max(it.turn for it in scans)
    if scans[0].limit < 0:
        return 0.0, 0.0, 0.0
    if limit < len(sizes):
        natural = usual = turn = max(limit, 0)
    elif any(it.curved for it in scans):
        natural = usual if turn < 0 else turn
    else:
        natural = usual = len(sizes) - 1
    first, second = power_of_two(sizes[np.maximum([natural, usual], floor)])
    return first, second, max(sizes[floor] if floor else 0, 30 * sizes[turn] if turn >= 0 else 0)
