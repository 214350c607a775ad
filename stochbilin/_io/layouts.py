"""Reads the model's single matrices in the shapes in which people store them."""

import numpy as np

from .._equations.matrices import Matrix, is_zero, stacked
from .._errors import InputError
from .failures import MOST_MATRICES, MOST_SIGNALS, require_at_most
from .lookup import Fit, Lookup
from .variables import NUMBERS, Variable


def read_linear_part(lookup: Lookup) -> dict[str, Matrix]:
    """Return A, B, C, D and E by name. Shapes are compared before entries are read."""
    A = _drift(lookup, "A")
    n = A.sides[0]
    B = lookup.require("B", _either_way(n))
    m = _other_side(B, n, 0, "one row per state", "inputs")
    C = _optional(lookup, "C", _either_way(n), lambda it: it.shape[1:] == (n,))
    p = n if C is None else _other_side(C, n, 1, "one column per state", "outputs")
    D = _optional(lookup, "D", lambda it: _is_feedthrough(it, p, m), _shaped(p, m))
    if D is not None and not _is_feedthrough(D, p, m):
        raise _misfit(D, f"be {p}×{m} (outputs by inputs)", "D")
    E = _optional(lookup, "E", _shaped(n, n), _shaped(n, n))
    if E is not None and not _shaped(n, n)(E):
        raise _misfit(E, f"be {n}×{n} like A", "E")
    return {
        "A": _oriented(A, (n, n)),
        "B": _oriented(B, (n, m)),
        "C": C and _oriented(C, (p, n)),
        "D": D and _oriented(D, (p, m)),
        "E": E and _oriented(E, (n, n)),
    }


def read_second_order(lookup: Lookup) -> dict[str, Matrix]:
    """Return M, D, K, B, C and Cv by name."""
    K = _drift(lookup, "K")
    n = K.sides[0]
    M, D = lookup.require("M", _shaped(n, n)), _damping(lookup, n)
    if not _shaped(n, n)(M):
        raise _misfit(M, f"be {n}×{n} like K")
    B = lookup.require("B", _either_way(n))
    m = _other_side(B, n, 0, "one row per position", "inputs")
    found = {
        "M": _oriented(M, (n, n)),
        "D": D,
        "K": _oriented(K, (n, n)),
        "B": _oriented(B, (n, m)),
    }
    for key, spellings in {"C": ["C", "c", "Cp"], "Cv": ["Cv", "cv"]}.items():
        C = lookup.find(key, _either_way(n), spellings)
        found[key] = None
        if C and not C.is_empty:
            p = _other_side(C, n, 1, "one column per position", "outputs")
            found[key] = _oriented(C, (p, n))
    return found


def _damping(lookup: Lookup, n: int) -> Matrix | None:
    """Others call the damping C or E, and the feedthrough D. So only a lone D is taken.

    A square C beside it counts as the output, unless D is zero and so may well be the feedthrough.
    """
    square = _shaped(n, n)
    D = lookup.find("D", square)
    damps = D is not None and square(D) and not is_zero(D.matrix())
    others = "E" if damps else "EC"
    rivals = [name for name in others + others.lower() if lookup.has_unused(name, square)]
    if "D" not in lookup.names and (rivals or D is None):
        raise InputError(
            f"It has M and K, but {f'both D and {rivals[0]}' if D else lookup.lack('D')}. Name the "
            f"damping matrix, as in names={{'D': '{[*rivals, '...'][0]}'}}, or pass "
            f"names={{'D': None}} if there is none. It holds: {lookup.listing()}."
        )
    if D is None or D.is_empty or D.scalar() == 0:
        return None
    if not square(D):
        raise _misfit(D, f"be {n}×{n} like K", "D")
    return _oriented(D, (n, n))


def _drift(lookup: Lookup, key: str) -> Variable:
    inputs = [lookup.named(name) for name in {lookup.names.get("B", name) for name in "Bb"}]
    sizes = {B.sides[0] for B in inputs if B} | {B.size for B in inputs if B and 1 in B.sides}
    sizes -= {1} if any(size > 1 for size in sizes) else set()
    A = lookup.require(key, lambda it: any(_shaped(n, n)(it) for n in sizes))
    n = A.sides[0]
    if not _shaped(n, n)(A):
        raise _misfit(A, "be square")
    require_at_most(MOST_SIGNALS, A.label, n, "states")
    return A


def _optional(lookup: Lookup, key: str, fits: Fit, is_exact: Fit) -> Variable | None:
    """An empty matrix stands for the default, unless it has just the right shape."""
    variable = lookup.find(key, fits)
    return None if variable and variable.is_empty and not is_exact(variable) else variable


def _shaped(rows: int, columns: int) -> Fit:
    return lambda it: it.kind == NUMBERS and it.sides == (rows, columns)


def _either_way(n: int) -> Fit:
    return lambda it: it.kind == NUMBERS and len(it.sides) == 2 and n in it.sides


def _is_feedthrough(variable: Variable, p: int, m: int) -> bool:
    if _shaped(p, m)(variable) or (1 in (p, m) and _shaped(m, p)(variable)):
        return True
    return _shaped(1, 1)(variable) and variable.scalar() == 0


def _other_side(variable: Variable, n: int, axis: int, reason: str, word: str) -> int:
    """Return the number of inputs or outputs. A vector may lie either way."""
    sides = variable.sides
    if _either_way(n)(variable) and sides[axis] == n:
        require_at_most(MOST_SIGNALS, variable.label, sides[1 - axis], word)
        return sides[1 - axis]
    if _either_way(n)(variable) and (1 in (n, sides[axis]) or len(variable.shape) == 1):
        return sides[axis]
    raise _misfit(variable, f"have {reason} ({n})", "C" if axis else "")


def _oriented(variable: Variable, shape: tuple[int, int]) -> Matrix:
    M = variable.matrix()
    return M.reshape(shape) if M.shape != shape and variable.size == shape[0] * shape[1] else M


def _misfit(variable: Variable, demand: str, key: str = "") -> InputError:
    advice = f" If it is not the model's {key}, pass names={{'{key}': None}}." if key else ""
    if variable.kind != NUMBERS:
        return InputError(f"{variable.label} must be a matrix, but is {variable.kind}.{advice}")
    return InputError(f"{variable.label} must {demand}, but has shape {variable.shape}.{advice}")


def read_covariance(lookup: Lookup) -> Matrix | None:
    variable = lookup.find("covariance", lambda it: it.kind == NUMBERS)
    if variable is None or variable.is_empty:
        return None
    if max(variable.shape, default=1) > MOST_MATRICES:
        raise InputError(f"{variable.label} has shape {variable.shape}, too large for any N.")
    return variable.matrix()


def read_additive_noise(lookup: Lookup, n: int) -> Matrix | None:
    """The caller may list several variables, and None for a column of zeros."""
    if isinstance(names := lookup.names.get("G"), list | tuple):
        parts = [_columns(lookup.given("G", it), n) if it else np.zeros((n, 1)) for it in names]
        return stacked([parts]) if parts else None
    G = lookup.find("G", _either_way(n), ["G"])
    return None if G is None or G.is_empty else _columns(G, n)


def _columns(G: Variable, n: int) -> Matrix:
    return _oriented(G, (n, _other_side(G, n, 0, "one row per state", "noises")))
