"""An adaptive stiff integrator that asks only for solves with E − hJ.

The method is the L-stable, six-stage ESDIRK of order 4(3) in Kennedy and Carpenter's ARK4(3)6L.
Steps halve and double within each interval, so few step lengths occur and factors can be reused.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._equations.matrices import Array, largest
from .._errors import ConvergenceError
from .._machine import progress_bar
from .._signals.mesh import Mesh

DIAGONAL = 1 / 4
NODES = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)
ROWS = (  # below the diagonal; the last row also gives the result
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
EMBEDDED = (
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
)
_ERROR = np.array([*ROWS[-1], DIAGONAL]) - EMBEDDED
_DEPTH = 50  # halvings of one interval
_JUMPS = 100  # steps of that length in one interval that may miss the tolerance
MEMORY = 1e-3  # errors are relative to the solution, but to no less than this part of its peak

Stage = Callable[[float, float, Array], Array]  # (t, h, b) ↦ the y with y = b + h·f(t, y)
Sizes = Callable[[Array], Array]  # some norms of a vector


def steps(
    stage: Stage, y: Array, slope: Array, mesh: Mesh, sizes: Sizes, rtol: float, atol: float = 0.0
) -> Iterator[tuple[float, Array, Array, int]]:
    """Yield t, y, its slope and its place in the result or −1. `rtol` holds in each of `sizes`."""
    start, duration = mesh.nodes[0], np.ptp(mesh.nodes) or 1.0
    with progress_bar(None, desc="Time steps", total=100, unit="%", miniters=0) as bar:
        for point in _steps(stage, y, slope, mesh, sizes, rtol, atol):
            bar.update(int(100 * (point[0] - start) / duration) - bar.n)
            yield point


def _steps(
    stage: Stage, y: Array, slope: Array, mesh: Mesh, sizes: Sizes, rtol: float, atol: float
) -> Iterator[tuple[float, Array, Array, int]]:
    yield mesh.nodes[0], y, slope, 0
    peak, tried, step = sizes(y), 0 * sizes(y), np.inf
    for start, length, slot in zip(mesh.nodes[:-1], mesh.steps, mesh.slots[1:], strict=True):
        depth, done = int(np.ceil(np.log2(max(length / step, 1)) - 1e-6)), 0
        jumps = 0
        while done < 2**depth:
            step = np.ldexp(length, -depth)
            t = start + done * step
            with np.errstate(over="ignore", invalid="ignore"):
                new, new_slope, error = _step(stage, t, step, y, slope)
                size = sizes(new)
                # From rest, nothing is known of the scale but what two trial steps agree on.
                peak, tried = np.fmax(peak, np.minimum(size, tried)), size
                scale = np.maximum(size, MEMORY * peak)
                excess = np.max(sizes(error) / (rtol * scale + atol + np.finfo(float).tiny))
            if not excess <= 1:
                if depth >= _DEPTH and np.isfinite(size).all() and jumps < _JUMPS:
                    jumps += 1  # of the input, which is now located as well as rounding allows
                elif depth < _DEPTH and largest(y) < 1e300:
                    depth, done = depth + 1, 2 * done
                    continue
                else:
                    raise ConvergenceError(
                        f"The integrator cannot meet its tolerance at t = {t:g}, where the "
                        f"solution has the size {largest(y):.3g}."
                    )
            y, slope, done = new, new_slope, done + 1
            yield t + step, y, slope, slot if done == 2**depth else -1
            if excess < 1 / 25:  # twice the step makes 16 times the error
                step *= 2
                if depth > 0 and done % 2 == 0:
                    depth, done = depth - 1, done // 2


def _step(stage: Stage, t: float, step: float, y: Array, slope: Array) -> tuple[Array, ...]:
    slopes = np.empty((len(NODES), len(y)))
    slopes[0] = slope
    for k, row in enumerate(ROWS, 1):
        known = y + (step * np.array(row)) @ slopes[:k]
        try:
            new = stage(t + NODES[k] * step, DIAGONAL * step, known)
        except np.linalg.LinAlgError:  # the step met a growing mode's time constant
            return (np.full_like(y, np.nan),) * 3
        slopes[k] = (new - known) / (DIAGONAL * step)
    return new, slopes[-1], (step * _ERROR) @ slopes
