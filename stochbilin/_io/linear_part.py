"""Reads A, B, C, D and E in the shapes in which people store them."""

from typing import Any

from .._equations.matrices import Matrix
from .._errors import InputError
from .limits import MOST_SIGNALS, require_at_most
from .lookup import Fit, Lookup, scalar
from .variables import NUMBERS, Variable


def read_linear_part(lookup: Lookup) -> dict[str, Any]:
    """Return the matrices by name. Shapes are compared before entries are read."""
    A = _drift(lookup)
    n = _sides(A)[0]
    B = lookup.find("B", _either_way(n))
    if B is None:
        raise lookup.missing("B")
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


def _drift(lookup: Lookup) -> Variable:
    inputs = [lookup.named(name) for name in {lookup.names.get("B", name) for name in "Bb"}]
    sizes = {_sides(B)[0] for B in inputs if B} | {B.size for B in inputs if B and 1 in _sides(B)}
    sizes -= {1} if any(size > 1 for size in sizes) else set()
    A = lookup.find("A", lambda it: any(_shaped(n, n)(it) for n in sizes))
    if A is None:
        raise lookup.missing("A")
    n = _sides(A)[0]
    if not _shaped(n, n)(A):
        raise _misfit(A, "be square")
    require_at_most(MOST_SIGNALS, A.label, n, "states")
    return A


def _optional(lookup: Lookup, key: str, fits: Fit, is_exact: Fit) -> Variable | None:
    """An empty matrix stands for the default, unless it has just the right shape."""
    variable = lookup.find(key, fits)
    if variable and variable.kind == NUMBERS and variable.size == 0 and not is_exact(variable):
        return None
    return variable


def _sides(variable: Variable) -> tuple[int, ...]:
    return (1, 1, *variable.shape)[-max(2, len(variable.shape)) :]


def _shaped(rows: int, columns: int) -> Fit:
    return lambda it: it.kind == NUMBERS and _sides(it) == (rows, columns)


def _either_way(n: int) -> Fit:
    return lambda it: it.kind == NUMBERS and len(_sides(it)) == 2 and n in _sides(it)


def _is_feedthrough(variable: Variable, p: int, m: int) -> bool:
    if _shaped(p, m)(variable) or (1 in (p, m) and _shaped(m, p)(variable)):
        return True
    return _shaped(1, 1)(variable) and scalar(variable) == 0


def _other_side(variable: Variable, n: int, axis: int, reason: str, word: str) -> int:
    """Return the number of inputs or outputs. A vector may lie either way."""
    sides = _sides(variable)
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
