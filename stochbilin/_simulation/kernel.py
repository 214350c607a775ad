"""The compiled stepper: `GROUP` paths side by side through a list of sparse row sums.

A group's numbers are the rows of one array Z. A program is the tuple (targets, pointers, sources,
weights); its i-th instruction sets the row targets[i] to a weighted sum of other rows.
`compiled_stepper` writes a whole implicit step as such a program.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from .._equations.matrices import Array
from .lanes import add_product, first, load, multiply, root, spread, store, subtract, total

Program = tuple[Array, Array, Array, Array]

_inlined: Callable[[Any], Any] = register_jitable(forceinline=True, _nrt=False)


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(nogil=True)(function)


@_inlined
def _add_row(sums: Any, program: Program, i: int, Z: Array) -> Any:
    _, pointers, sources, weights = program
    for k in range(pointers[i], pointers[i + 1]):
        sums = add_product(sums, spread(weights[k]), load(Z, sources[k]))
    return sums


@_inlined
def _set_inputs(Z: Array, start: int, u: Array) -> None:
    for i in range(len(u)):
        store(Z, start + i, spread(u[i]))


@_inlined
def _step(
    Z: Array, dW: Array, centre: Array, products: Array, program: Program, reflected: Array
) -> None:
    """Each row of `products` names a target, a state, a noise and the state's place in `centre`.

    Each of the last instructions also replaces a state x in `reflected` by its result less x.
    """
    for k in range(len(products)):
        state = load(Z, products[k, 1])
        if len(centre):
            state = subtract(state, spread(-centre[products[k, 3]]))
        store(Z, products[k, 0], multiply(state, load(dW, products[k, 2])))
    targets = program[0]
    plain = len(targets) - len(reflected)
    for i in range(plain):
        store(Z, targets[i], _add_row(spread(0.0), program, i, Z))
    for i in range(len(reflected)):
        w = _add_row(spread(0.0), program, plain + i, Z)
        store(Z, targets[plain + i], w)
        store(Z, reflected[i], subtract(w, load(Z, reflected[i])))


@_inlined
def _count(value: Any, is_first: bool, tally: Array, i: int) -> None:
    """Add to the sums of deviations from the first path, and of their squares."""
    if is_first:
        tally[i, 0] = first(value)
    gap = subtract(value, spread(tally[i, 0]))
    tally[i, 1] += total(gap)
    tally[i, 2] += total(multiply(gap, gap))


@_inlined
def _count_outputs(Z: Array, output: Program, is_first: bool, tally: Array, paths: Array) -> None:
    """An empty `output` stands for the state."""
    for i in range(len(tally)):
        value = _add_row(spread(0.0), output, i, Z) if len(output[0]) else load(Z, i)
        _count(value, is_first, tally, i)
        if len(paths):
            store(paths, i, value)


@_inlined
def _count_products(Z: Array, gaps: Array, is_first: bool, tally: Array, paths: Array) -> None:
    """Tally the state, with the lower triangle of all products in place of the squares."""
    for i in range(len(tally)):
        if is_first:
            tally[i, 0] = first(load(Z, i))
        if len(paths):
            store(paths, i, load(Z, i))
        gap = subtract(load(Z, i), spread(tally[i, 0]))
        store(gaps, i, gap)
        tally[i, 1] += total(gap)
        for j in range(i + 1):
            tally[i, 2 + j] += total(multiply(gap, load(gaps, j)))


@_inlined
def _count_distances(
    Z: Array, output: Program, offsets: Array, is_first: bool, tally: Array, paths: Array
) -> None:
    """Tally the norm of each equal part of the output."""
    size = len(output[0]) // len(tally)
    for k in range(len(tally)):
        squares = spread(0.0)
        for i in range(k * size, (k + 1) * size):
            gap = _add_row(spread(offsets[i] if len(offsets) else 0.0), output, i, Z)
            squares = add_product(squares, gap, gap)
        _count(root(squares), is_first, tally, k)
        if len(paths):
            store(paths, k, root(squares))


@_compiled
def advance(buffers: Any, forcing: Any, begin: int, end: int, model: Any, results: Any) -> None:
    """Take each group of paths through the steps from `begin` to `end`, and tally what is asked.

    The step −1 only tallies the initial state.
    """
    states, Z = buffers
    dW, chunk_start, inputs, slots, centre, offsets = forcing
    products, program, reflected, output, compares = model
    tallies, paths = results
    n = states.shape[1]
    spare = Z[len(Z) - n :]
    for group in range(len(states)):
        for i in range(n):
            store(Z, i, load(states[group], i))
        for position in range(begin, end):
            if position >= 0:
                _set_inputs(Z, n, inputs[position])
                shift = centre[position] if len(centre) else Z[0, :0]
                _step(Z, dW[group, position - chunk_start], shift, products, program, reflected)
            slot = slots[position + 1]
            if slot < 0:
                continue
            kept = paths[group, slot] if group < len(paths) else Z[:0]
            if compares:
                shift = offsets[slot] if len(offsets) else Z[0, :0]
                _count_distances(Z, output, shift, group == 0, tallies[slot], kept)
            elif tallies.shape[2] > 3:
                _count_products(Z, spare, group == 0, tallies[slot], kept)
            else:
                _count_outputs(Z, output, group == 0, tallies[slot], kept)
        for i in range(n):
            store(states[group], i, load(Z, i))
