"""Reads the matrices N: a cell, a stack, blocks side by side, or N1, N2, …"""

from functools import partial

from .._equations.matrices import Matrix
from .._errors import InputError
from .limits import MOST_MATRICES, require_at_most
from .lookup import Lookup, scalar
from .variables import CELL, NUMBERS, Variable


def read_couplings(lookup: Lookup, n: int, pages_first: bool) -> list[Matrix | None] | None:
    """Return the matrices, with None for a zero one; or None if the file has no N."""
    name = lookup.names.get("N", "N")
    if name is None:
        return []
    if not isinstance(name, str):
        return [entry and _single(_required(lookup, entry), n) for entry in name]
    fits, is_count = partial(_fits, n=n), partial(_is_count, lookup=lookup, n=n)
    if "N" not in lookup.names:
        spellings = [key for key in "Nn" if key in lookup.scope]
        whole = lookup.choose("N", [k for k in spellings if not is_count(lookup.scope[k]())], fits)
    elif whole := lookup.named(name):
        return _split(whole, n, pages_first)
    numbered = lookup.numbered(name, fits, is_count)
    if whole and numbered:
        labels = [variable.label for variable in numbered.values()]
        raise InputError(
            f"It has both {whole.label} and {labels[0]}. Choose with "
            f"names={{'N': '{whole.label}'}} or names={{'N': {labels[:10]}}}."
        )
    if whole:
        return _split(whole, n, pages_first)
    if not numbered and "N" in lookup.names:
        raise lookup.missing("N", name)
    return _in_order(numbered, n, lookup) if numbered else None


def _required(lookup: Lookup, name: str) -> Variable:
    if (variable := lookup.named(name)) is None:
        raise lookup.missing("N", name)
    return variable


def _is_count(variable: Variable, lookup: Lookup, n: int) -> bool:
    """Workspaces often hold an n or N that counts states or grid points."""
    if variable.kind != NUMBERS or variable.size != 1:
        return False
    if n == 1:
        return (
            variable.label.split(".")[-1] == "n" and "A" in lookup.scope and scalar(variable) == 1
        )
    return scalar(variable) >= 1 and scalar(variable).is_integer()


def _fits(variable: Variable, n: int) -> bool:
    if variable.kind == CELL:
        return variable.size <= MOST_MATRICES and all(
            entry.kind == NUMBERS and (entry.size == 0 or entry.shape == (n, n))
            for entry in variable.read()
        )
    return variable.kind == NUMBERS and variable.size > 0 and bool(_axes(variable.shape, n))


def _axes(shape: tuple[int, ...], n: int) -> list[int]:
    """Return the axes along which an array of this shape could line up n×n matrices."""
    if len(shape) == 3:
        return [axis for axis in (0, 2) if shape[:axis] + shape[axis + 1 :] == (n, n)]
    rows, columns = (1, 1, *shape)[-2:]
    return [1] if len(shape) < 3 and rows == n > 0 and columns % n == 0 else []


def _split(variable: Variable, n: int, pages_first: bool) -> list[Matrix | None]:
    label, shape = variable.label, variable.shape
    if variable.kind == CELL:
        if sum(side > 1 for side in shape) > 1 and variable.size:
            raise InputError(f"{label} must be a cell of one row or column, not of shape {shape}.")
        return [_single(entry, n) for entry in variable.read()]
    if variable.kind == NUMBERS and (variable.size == 0 or (n > 1 and _is_zero(variable))):
        return []
    if variable.kind != NUMBERS or not (axes := _axes(shape, n)):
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
    if variable.size == 0 or _is_zero(variable):
        return None
    raise InputError(f"{variable.label} must be {n}×{n} like A, but has shape {variable.shape}.")


def _is_zero(variable: Variable) -> bool:
    return variable.size == 1 and scalar(variable) == 0
