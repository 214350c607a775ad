"""How much a file may claim. Each claim is checked before memory is taken for it."""

from .._errors import InputError
from .._machine import GIB, memory, memory_in_words

MOST_SIGNALS = 10**7  # states, inputs or outputs: a sparse matrix can claim any number of them
MOST_MATRICES = 10**4  # in N, a cell or a chain of projections: even an empty one takes time
DEFLATE_RATIO = 1032  # no deflate stream expands by more, so a larger claim is damage


class Budget:
    """The memory for one file: a quarter of the machine's, since the system makes a copy."""

    def __init__(self) -> None:
        self._limit = memory() / 4
        self._taken = 0

    def take(self, label: str, numbers: int) -> None:
        self._taken += 8 * numbers
        if self._taken > self._limit:
            raise InputError(
                f"{label} claims {numbers:.3g} numbers, which brings the model to "
                f"{self._taken / GIB:.3g} GiB. The limit is {self._limit / GIB:.3g} GiB, a quarter "
                f"of {memory_in_words(sized=False)}."
            )


def require_at_most(limit: int, label: str, count: int, word: str) -> None:
    if count > limit:
        raise InputError(f"{label} claims {count:,} {word}. The limit is {limit:,}.")
