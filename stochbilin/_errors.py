"""Exceptions and warnings, in characters that the console can print."""

import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Literal

from ._names import shown_as, variant

_SPELLINGS = {"Σ": "sum", "√": "sqrt", "‖": "||", "×": "x", "·": "*", "−": "-", "±": "+/-"}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "½": "1/2", "²": "^2", "⁰": "^0"}
_filters = RLock()


class StochbilinError(Exception):
    """Base class of every error that stochbilin raises.

    Errors about bad values, shapes, files or sizes are also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     sb.StochasticLTI([[-1, 0]], 1, N=[])
    ... except sb.StochbilinError as error:
    ...     print(error)
    A must be square, but has shape (1, 2).
    """

    _variant = staticmethod(variant)  # pickles build the private subclasses through this

    def __str__(self) -> str:
        return printable(super().__str__())

    def __repr__(self) -> str:
        return printable(super().__repr__())


class InputError(StochbilinError, ValueError):
    """An argument has a bad value or shape, or asks for more than can be done.

    Examples
    --------
    >>> try:
    ...     sb.models.stochastic_heat(5).reduce_os(0)
    ... except sb.InputError as error:
    ...     print(error)
    order must be an integer of at least 1, not 0.
    """


class NotStableError(StochbilinError, ValueError):
    """The system has no Gramian. The message says by how much, and what to try.

    Examples
    --------
    >>> try:
    ...     sb.StochasticLTI(-1, 1, N=1.5).gramian()
    ... except sb.NotStableError as error:
    ...     print(error)
    A is Hurwitz, but the noise makes the system mean-square unstable (abscissa 0.25), ...
    """


class ConvergenceError(StochbilinError):
    """A solver missed its tolerance. The message says what it reached.

    Examples
    --------
    >>> try:
    ...     sb.models.stochastic_heat(5).gramian(solver_tol=1e-30)
    ... except sb.ConvergenceError as error:
    ...     print(error)
    The dense solver reached a relative residual of ..., not 1e-30. ...
    """


@shown_as(ConvergenceError)
class NotLowRankError(ConvergenceError, InputError):
    """The low-rank solver cannot do what was asked; the dense one could, if the size allows."""


@shown_as(InputError)
class DropsNoiseError(InputError, AttributeError):
    """python-control wants a deterministic system. As an `AttributeError` it suits `hasattr`."""


@shown_as(StochbilinError)
class MissingPackageError(StochbilinError, ImportError):
    """An optional dependency is not installed."""


@shown_as(InputError)
class FileError(OSError, InputError):
    """The operating system refused to read or write a file."""

    def __str__(self) -> str:
        return printable(super().__str__())


@shown_as(InputError)
class MissingFileError(FileNotFoundError, FileError):
    """A file or its folder does not exist."""


@shown_as(InputError)
class ForbiddenFileError(PermissionError, FileError):
    """The permissions do not allow reading or writing a file."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextmanager
def warnings_as(
    action: Literal["error", "ignore"], category: type[Warning], message: str = ""
) -> Iterator[None]:
    """Filter some warnings briefly. Filters are global, so threads must take turns."""
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings(action, message, category)
        yield


def printable(text: str) -> str:
    """Spell out the characters that `print` could not encode. Standard error escapes its own."""
    return text if _encodable(text) else "".join(c if _encodable(c) else _spelled(c) for c in text)


def _encodable(text: str) -> bool:
    raw = getattr(sys.stdout, "errors", None) == "surrogateescape"  # file names may hold any bytes
    try:
        text.encode(sys.stdout.encoding, "surrogateescape" if raw else "strict")
    except UnicodeError:
        return False
    except (AttributeError, LookupError, TypeError):  # no console, or one that takes any text
        pass
    return True


def _spelled(character: str) -> str:
    plain = _SPELLINGS.get(character) or unicodedata.normalize("NFKC", character)  # ₂ is 2
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", case, "LETTER", letter] if not plain.isascii():
            return letter.lower() if case == "SMALL" else letter.title()
    return plain if plain.isascii() else ascii(character)[1:-1]
