"""Reads the model's matrices in the shapes in which people store them."""

from functools import partial

from .._equations.matrices import Matrix
from .._errors import InputError
from .failures import MOST_MATRICES, MOST_SIGNALS, require_at_most
from .lookup import Fit, Lookup
from .variables import CELL, NUMBERS, Variable


def read_linear_part(lookup: Lookup) -> dict[str, Matrix]:
    """Return A, B, C, D and E by name. Shapes are compared before entries are read."""
    A = _drift(lookup)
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


def _drift(lookup: Lookup) -> Variable:
    inputs = [lookup.named(name) for name in {lookup.names.get("B", name) for name in "Bb"}]
    sizes = {B.sides[0] for B in inputs if B} | {B.size for B in inputs if B and 1 in B.sides}
    sizes -= {1} if any(size > 1 for size in sizes) else set()
    A = lookup.require("A", lambda it: any(_shaped(n, n)(it) for n in sizes))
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


def read_couplings(lookup: Lookup, n: int, pages_first: bool) -> list[Matrix | None] | None:
    """Read N from a cell, a stack, blocks side by side, or N1, N2, …

    Return the matrices, with None for a zero one; or None if the file has no N.
    """
    name = lookup.names.get("N", "N")
    if name is None:
        return []
    if not isinstance(name, str):
        return [entry and _single(lookup.given("N", entry), n) for entry in name]
    fits, is_count = partial(_fits, n=n), partial(_is_count, lookup=lookup, n=n)
    if "N" in lookup.names:  # the name of one variable, or else the prefix of numbered ones
        if not lookup.named(name) and (numbered := lookup.numbered(name, fits, is_count)):
            return _in_order(numbered, n, lookup)
        return _split(lookup.given("N", name), n, pages_first)
    spellings = [key for key in "Nn" if key in lookup.scope and not is_count(lookup.scope[key]())]
    whole, numbered = lookup.choose("N", spellings, fits), lookup.numbered("N", fits, is_count)
    if whole and numbered:
        labels = [variable.label for variable in numbered.values()]
        raise InputError(
            f"It has both {whole.label} and {labels[0]}. Choose with "
            f"names={{'N': '{whole.label}'}} or names={{'N': {labels[:10]}}}."
        )
    if whole:
        return _split(whole, n, pages_first)
    return _in_order(numbered, n, lookup) if numbered else None


def _is_count(variable: Variable, lookup: Lookup, n: int) -> bool:
    """Workspaces often hold an n or N that counts states or grid points."""
    if n == 1:
        is_named_n = variable.label.split(".")[-1] == "n"
        return is_named_n and "A" in lookup.scope and variable.scalar() == 1
    value = variable.scalar()
    return value is not None and value >= 1 and value.is_integer()


def _fits(variable: Variable, n: int) -> bool:
    if variable.kind == CELL:
        return variable.size <= MOST_MATRICES and all(
            entry.kind == NUMBERS and (entry.size == 0 or entry.shape == (n, n))
            for entry in variable.read()
        )
    return variable.kind == NUMBERS and variable.size > 0 and bool(_axes(variable.sides, n))


def _axes(shape: tuple[int, ...], n: int) -> list[int]:
    """Return the axes along which an array of this shape could line up n×n matrices."""
    if len(shape) == 3:
        return [axis for axis in (0, 2) if shape[:axis] + shape[axis + 1 :] == (n, n)]
    return [1] if len(shape) == 2 and shape[0] == n > 0 and shape[1] % n == 0 else []


def _split(variable: Variable, n: int, pages_first: bool) -> list[Matrix | None]:
    label, shape = variable.label, variable.shape
    if variable.kind == CELL:
        if sum(side > 1 for side in shape) > 1 and variable.size:
            raise InputError(f"{label} must be a cell of one row or column, not of shape {shape}.")
        return [_single(entry, n) for entry in variable.read()]
    if variable.is_empty or (n > 1 and variable.scalar() == 0):
        return []
    if variable.kind != NUMBERS or not (axes := _axes(variable.sides, n)):
        found = f"has shape {shape}" if variable.kind == NUMBERS else f"is {variable.kind}"
        raise InputError(
            f"{label} must hold {n}×{n} matrices, in a cell, stacked or side by side, but {found}. "
            "If it is not the model's N, pass N or names."
        )
    require_at_most(MOST_MATRICES, label, variable.size // n**2, "matrices")
    M, axis = variable.matrix(), axes[0] if pages_first else axes[-1]
    if axis != 1:
        return [M.take(i, axis) for i in range(shape[axis])]
    M = M if M.ndim == 2 else M.reshape(1, -1)
    return [M[:, start : start + n] for start in range(0, M.shape[1], n)]


def _in_order(numbered: dict[int, Variable], n: int, lookup: Lookup) -> list[Matrix | None]:
    require_at_most(MOST_MATRICES, "N", len(numbered), "matrices")
    for expected, (number, variable) in enumerate(numbered.items(), min(1, *numbered)):
        if number != expected:
            gap = lookup.lack(f"N{expected}")
            raise InputError(
                f"It has {variable.label}, but {gap}: the numbering has a gap. List the matrices "
                "as in names={'N': ['N1', None, 'N3']}, with None for a zero matrix."
            )
    return [_single(variable, n) for variable in numbered.values()]


def _single(variable: Variable, n: int) -> Matrix | None:
    if variable.kind != NUMBERS or variable.shape == (n, n) or variable.size == n == 1:
        return variable.matrix()
    if variable.is_empty or variable.scalar() == 0:
        return None
    raise InputError(f"{variable.label} must be {n}×{n} like A, but has shape {variable.shape}.")


def read_covariance(lookup: Lookup) -> Matrix | None:
    variable = lookup.find("covariance", lambda it: it.kind == NUMBERS)
    if variable is None or variable.is_empty:
        return None
    if max(variable.shape, default=1) > MOST_MATRICES:
        raise InputError(f"{variable.label} has shape {variable.shape}, too large for any N.")
    return variable.matrix()
