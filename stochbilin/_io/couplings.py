"""Reads N, and the other lists with a matrix for each noise, in the ways that people store them."""

from dataclasses import dataclass

from .._equations.matrices import Matrix
from .._errors import InputError
from .failures import MOST_MATRICES, require_at_most
from .lookup import Lookup
from .variables import CELL, NUMBERS, Variable


@dataclass(frozen=True)
class Couplings:
    """The list `key`, whose matrices have this shape, like the matrix `like`."""

    lookup: Lookup
    key: str
    shape: tuple[int, int]
    like: str
    pages_first: bool
    gaps: bool = False  # a missing number stands for a zero matrix

    def read(self) -> list[Matrix | None] | None:
        """Read it from a cell, a stack, blocks side by side, or N1, N2, …

        Return the matrices, with None for a zero one; or None if the file has no such list.
        """
        lookup, key = self.lookup, self.key
        name = lookup.names.get(key, key)
        if name is None:
            return []
        if not isinstance(name, str):
            return [entry and self._single(lookup.given(key, entry)) for entry in name]
        if key in lookup.names:  # the name of one variable, or else the prefix of numbered ones
            if not lookup.named(name) and (numbered := self._numbered(name)):
                return self._in_order(numbered)
            return self._split(lookup.given(key, name))
        spellings = [it for it in (key, key.lower()) if it in lookup.scope]
        spellings = [it for it in spellings if not self._is_count(lookup.scope[it]())]
        whole, numbered = lookup.choose(key, spellings, self._fits), self._numbered(key)
        if whole and numbered:
            labels = [variable.label for variable in numbered.values()]
            raise InputError(
                f"It has both {whole.label} and {labels[0]}. Choose with "
                f"names={{'{key}': '{whole.label}'}} or names={{'{key}': {labels[:10]}}}."
            )
        if whole:
            return self._split(whole)
        return self._in_order(numbered) if numbered else None

    @property
    def _sides(self) -> str:
        return "×".join(map(str, self.shape))

    def _numbered(self, prefix: str) -> dict[int, Variable]:
        return self.lookup.numbered(self.key, prefix, self._fits, self._is_count)

    def _is_count(self, variable: Variable) -> bool:
        """Workspaces often hold an n or N that counts states or grid points."""
        if self.shape == (1, 1):
            is_named_n = variable.label.split(".")[-1] == "n"
            return is_named_n and "A" in self.lookup.scope and variable.scalar() == 1
        value = variable.scalar()
        return value is not None and value >= 1 and value.is_integer()

    def _fits(self, variable: Variable) -> bool:
        if variable.kind == CELL:
            return variable.size <= MOST_MATRICES and all(
                entry.kind == NUMBERS and (entry.size == 0 or entry.shape == self.shape)
                for entry in variable.read()
            )
        return variable.kind == NUMBERS and variable.size > 0 and bool(self._axes(variable.sides))

    def _axes(self, shape: tuple[int, ...]) -> list[int]:
        """Return the axes along which an array of this shape could line up the matrices."""
        if len(shape) == 3:
            return [axis for axis in (0, 2) if shape[:axis] + shape[axis + 1 :] == self.shape]
        n, m = self.shape
        return [1] if len(shape) == 2 and shape[0] == n and n * m and shape[1] % m == 0 else []

    def _split(self, variable: Variable) -> list[Matrix | None]:
        label, shape, (n, m) = variable.label, variable.shape, self.shape
        if variable.kind == CELL:
            if sum(side > 1 for side in shape) > 1 and variable.size:
                raise InputError(
                    f"{label} must be a cell of one row or column, not of shape {shape}."
                )
            return [self._single(entry) for entry in variable.read()]
        if variable.is_empty or (n * m > 1 and variable.scalar() == 0):
            return []
        if variable.kind != NUMBERS or not (axes := self._axes(variable.sides)):
            found = f"has shape {shape}" if variable.kind == NUMBERS else f"is {variable.kind}"
            remedy = "N or names" if self.key == "N" else f"names={{'{self.key}': None}}"
            raise InputError(
                f"{label} must hold {self._sides} matrices, in a cell, stacked or side by side, "
                f"but {found}. If it is not the model's {self.key}, pass {remedy}."
            )
        require_at_most(MOST_MATRICES, label, variable.size // (n * m), "matrices")
        M, axis = variable.matrix(), axes[0] if self.pages_first else axes[-1]
        if axis != 1:
            return [M.take(i, axis) for i in range(shape[axis])]
        M = M if M.ndim == 2 else M.reshape(1, -1)
        return [M[:, start : start + m] for start in range(0, M.shape[1], m)]

    def _in_order(self, numbered: dict[int, Variable]) -> list[Matrix | None]:
        key, numbers = self.key, range(min(1, *numbered), max(numbered) + 1)
        require_at_most(MOST_MATRICES, key, len(numbers if self.gaps else numbered), "matrices")
        for expected, (number, variable) in zip(numbers, numbered.items(), strict=False):
            if number != expected and not self.gaps:
                raise InputError(
                    f"It has {variable.label}, but {self.lookup.lack(f'{key}{expected}')}: the "
                    f"numbering has a gap. List the matrices as in names={{'{key}': ['{key}1', "
                    f"None, '{key}3']}}, with None for a zero matrix."
                )
        return [self._single(numbered[i]) if i in numbered else None for i in numbers]

    def _single(self, variable: Variable) -> Matrix | None:
        is_scalar = variable.size == 1 and self.shape == (1, 1)
        if variable.kind != NUMBERS or variable.shape == self.shape or is_scalar:
            return variable.matrix()
        if variable.is_empty or variable.scalar() == 0:
            return None
        raise InputError(
            f"{variable.label} must be {self._sides} like {self.like}, but has shape "
            f"{variable.shape}."
        )
