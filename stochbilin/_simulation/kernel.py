"""The compiled drift-implicit Euler scheme: `GROUP` paths side by side through sparse factors.

A matrix is the tuple (pointers, columns, values) of its CSR form, and a state is an array
(n, GROUP). `compiled_stepper` prepares the arguments.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from .._equations.matrices import Array
from .lanes import add_product, first, load, multiply, root, spread, store, total

Rows = tuple[Array, Array, Array]


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(nogil=True)(function)


_inlined: Callable[[Any], Any] = register_jitable(forceinline=True, _nrt=False)


@_inlined
def _add_row(sums: Any, M: Rows, row: int, x: Array) -> Any:
    pointers, columns, values = M
    for k in range(pointers[row], pointers[row + 1]):
        sums = add_product(sums, spread(values[k]), load(x, columns[k]))
    return sums


@_inlined
def _input_term(M: Rows, row: int, u: Array) -> float:
    pointers, columns, values = M
    result = 0.0
    for k in range(pointers[row], pointers[row + 1]):
        result += values[k] * u[columns[k]]
    return result


@_inlined
def _step(x: Array, work: Array, dW: Array, u: Array, step: float, system: Any, lu: Any) -> None:
    """Solve LU x⁺ = Ex + hBu + Σ NᵢxΔWᵢ. L and U come negated, without their diagonals."""
    E, B, N, terms, noises = system
    rows, columns, L, U, pivots = lu
    for i in range(len(x)):
        row = rows[i]
        sums = _add_row(spread(step * _input_term(B, row, u)), E, row, x)
        for term in range(terms[row], terms[row + 1]):
            sums = add_product(sums, _add_row(spread(0.0), N, term, x), load(dW, noises[term]))
        store(work, i, _add_row(sums, L, i, work))
    for i in range(len(x) - 1, -1, -1):
        store(x, columns[i], multiply(_add_row(load(work, i), U, i, x), spread(pivots[i])))


@_inlined
def _count(value: Any, weights: Any, is_first: bool, tally: Array, i: int) -> None:
    """Add to the sums of deviations from the first path, and of their squares."""
    if is_first:
        tally[i, 0] = first(value)
    gap = add_product(multiply(value, weights), spread(-tally[i, 0]), weights)
    tally[i, 1] += total(gap)
    tally[i, 2] += total(multiply(gap, gap))


@numba.njit
def _distances(
    x: Array, lifted: Array, u: Array, output: Any, weight: Any, is_first: bool, tally: Array
) -> None:
    """Tally ‖Cx + Du + Ĉx̂‖ for each compared model. BLAS takes the dense Ĉ."""
    C, D, entries, models = output
    size, offset = len(lifted), 0
    for k in range(len(models)):
        start, stop = models[k, 0], models[k, 1]
        count = size * (stop - start)
        if count:
            np.dot(
                entries[offset : offset + count].reshape(size, stop - start), x[start:stop], lifted
            )
        else:
            lifted[:] = 0.0
        offset += count
        squares = spread(0.0)
        for i in range(size):
            gap = _add_row(load(lifted, i), C, k * size + i, x)
            gap = add_product(gap, spread(_input_term(D, k * size + i, u)), weight)
            squares = add_product(squares, gap, gap)
        _count(root(squares), weight, is_first, tally, k)


@_compiled
def advance(buffers: Any, forcing: Any, steps: Any, matrices: Any, results: Any) -> None:
    """Take each group of paths through the steps from `begin` to `end`, and tally its outputs.

    The step −1 only tallies the initial state.
    """
    states, work, lifted = buffers
    dW, chunk_start, inputs, slots = forcing
    begin, end, step = steps
    system, lu, output = matrices
    C, models = output[0], output[3]
    weights, tallies, paths = results
    for group in range(len(states)):
        x, weight = states[group], load(weights, group)
        for position in range(begin, end):
            if position >= 0:
                _step(
                    x, work, dW[group, position - chunk_start], inputs[position], step, system, lu
                )
            slot, u = slots[position + 1], inputs[position + 1]
            if slot < 0:
                continue
            if len(models):
                _distances(x, lifted, u, output, weight, group == 0, tallies[slot])
                continue
            tally = tallies[slot]
            for i in range(len(tally)):
                value = _add_row(spread(0.0), C, i, x)
                _count(value, weight, group == 0, tally, i)
                if group < len(paths):
                    store(paths[group, slot], i, value)
