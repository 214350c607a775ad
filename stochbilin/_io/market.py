"""The Matrix Market files of one model: model.A, model_A.mtx, or A.mtx in a folder.

SciPy's reader takes 1.5D+03 for 1.5 and 1,5 for 1, so it is not used.
"""

import codecs
import errno
import gzip
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Array, Matrix
from .._errors import InputError
from .failures import Budget
from .variables import NUMBERS, Contents, Variable, complex_error, index_type, scope_of

_BLOCK = 2**20  # characters read at a time, and the longest line: this bounds the text in memory
_BANNER = re.compile(r"\s*%+ ?MatrixMarket\s", re.IGNORECASE)
_DATA = re.compile(r"^[^\S\n]*[^%\s]", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.ASCII)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_SUFFIXES = re.compile(r"(\.mtx|\.mm)?(\.txt)?(\.gz)?$", re.IGNORECASE)
_SEPARATORS = "._-"


def contents(path: Path, drift: str, budget: Budget) -> Contents:
    """List the set that a folder, a stem or a member stands for. `drift` is the name of its A."""
    folder = path if path.is_dir() else path.parent
    files = {file: _SUFFIXES.sub("", file.name) for file in sorted(folder.iterdir())}
    files = {file: base for file, base in files.items() if base[:1] != "." and file.is_file()}
    stems = _stems(set(files.values()), drift) or _stems(set(files.values()), "K")
    if path.is_dir():
        if len(stems) > 1:
            listed = ", ".join(stem or f"{drift}.mtx" for stem in sorted(stems)[:10])
            raise InputError(f"The folder holds several models: {listed}. Pass a file of one.")
        stem = min(stems, default="")
    elif path.exists():
        base = _SUFFIXES.sub("", path.name)
        around = [stem for stem in stems if _is_member(base, stem, drift)]
        stem = max(around, key=len, default=re.sub(r"(^|[._-])[^._-]*$", "", base))
    else:
        stem = path.name.rstrip(_SEPARATORS)
        if not any(_name_in_set(base, stem) in (drift, "a", "B", "b") for base in files.values()):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    members = [(_name_in_set(base, stem), file) for file, base in files.items()]
    if not any(name.lower() == drift.lower() for name, _ in members):
        members += [(drift, file) for file, base in files.items() if base == stem]
    return Contents(
        scope_of((name, partial(_variable, file, budget)) for name, file in members if name)
    )


def _stems(bases: set[str], drift: str) -> set[str]:
    """Return the stems that have an A. SuiteSparse stores it as model.mtx, beside model_B.mtx."""
    with_drift, with_input = (
        {found[1] or "" for base in bases if (found := pattern.fullmatch(base))}
        for pattern in (
            re.compile(rf"(?:(.+)[._-])?{re.escape(name)}", re.IGNORECASE) for name in (drift, "B")
        )
    )
    return (with_drift & with_input or with_drift) | (with_input & bases)


def _is_member(base: str, stem: str, drift: str) -> bool:
    """model_fine.B is not a member of the set model, but model_N_1.mtx is."""
    name = _name_in_set(base, stem)
    return base == stem or name == drift or bool(re.fullmatch(r"[^._-]+(_[0-9]+)?", name))


def _name_in_set(base: str, stem: str) -> str:
    """Return the variable that a file holds in this set, or ''."""
    if not stem:
        return base
    belongs = base.startswith(tuple(stem + separator for separator in _SEPARATORS))
    return base[len(stem) + 1 :] if belongs else ""


@dataclass(frozen=True)
class _Header:
    name: str
    coordinate: bool
    field: str
    mirror: int  # the factor from an entry to its mirror image
    shape: tuple[int, int]
    count: int
    lines: int

    @property
    def width(self) -> int:
        return 2 * self.coordinate + (self.field != "pattern")


def has_banner(path: Path) -> bool:
    with _text(path) as text:
        return bool(_BANNER.match(text.read(1024)))


def _variable(path: Path, budget: Budget) -> Variable:
    if not has_banner(path):
        return Variable(path.name, "a file that does not start with %%MatrixMarket")
    with _text(path) as text:
        shape = _header(path.name, text).shape
    return Variable(path.name, NUMBERS, shape, partial(_matrix, path, budget))


@contextmanager
def _text(path: Path) -> Iterator[TextIO]:
    opened: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opened(path, "rb") as file:
        start = file.read(4)
        file.seek(0)
        encoding = "utf-8-sig"
        if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        yield io.TextIOWrapper(file, encoding, errors="replace")


def _line(name: str, text: TextIO) -> str:
    line = text.readline(_BLOCK)
    if len(line) == _BLOCK:
        raise InputError(f"{name} has a line of more than {_BLOCK:,} characters.")
    return line


def _header(name: str, text: TextIO) -> _Header:
    lines = enumerate(iter(partial(_line, name, text), ""), 1)
    banner = next(line for _, line in lines if line.strip())
    words = _BANNER.sub("", banner).lower().split()
    kind, layout, field, symmetry = [*words, "", "", "", ""][:4]
    coordinate, mirror = layout == "coordinate", _MIRRORS.get(symmetry)
    known = coordinate or (layout == "array" and field != "pattern")
    known &= field in ("real", "double", "integer", "unsigned-integer", "pattern", "complex")
    if kind != "matrix" or not known or mirror is None:
        raise InputError(f"{name} has an unknown Matrix Market type: {banner.strip()!r:.90}.")
    number, line = next(((i, line) for i, line in lines if _DATA.match(line)), (0, ""))
    if not line:
        raise InputError(f"{name} is cut off before the line that gives its size.")
    sizes = line.partition("%")[0].split()
    if len(sizes) != 2 + coordinate or not all(re.fullmatch("[0-9]{1,30}", s) for s in sizes):
        raise InputError(
            f"{name}, line {number}, must give the numbers of rows and columns"
            f"{' and entries' * coordinate}, not {line.strip()!r:.60}."
        )
    rows, columns = int(sizes[0]), int(sizes[1])
    if mirror and rows != columns:
        raise InputError(f"{name} is marked {symmetry}, but is {rows}×{columns}.")
    stored = rows * (rows + mirror) // 2 if mirror else rows * columns
    count = int(sizes[2]) if coordinate else stored
    return _Header(name, coordinate, field, mirror, (rows, columns), count, number)


def _matrix(path: Path, budget: Budget) -> Matrix:
    with _text(path) as text:
        header = _header(path.name, text)
        if header.field == "complex":
            raise complex_error(header.name)
        numbers = header.count * header.width * (1 + abs(header.mirror))
        budget.take(header.name, numbers + sum(header.shape))
        table = _table(header, text)
    values = np.ones(len(table)) if header.field == "pattern" else table[:, -1]
    if "integer" in header.field and np.any(values != np.floor(values)):
        raise InputError(f"{header.name} is marked integer, but holds other numbers.")
    return _sparse(header, table[:, :2], values) if header.coordinate else _dense(header, values)


def _table(header: _Header, text: TextIO) -> Array:
    blocks, count, number = [np.zeros((0, header.width))], 0, header.lines + 1
    while block := text.read(_BLOCK) + _line(header.name, text):
        block = block.removesuffix("\x1a")  # the end-of-file mark of DOS
        if _DATA.search(block):
            blocks.append(_parsed(header, block, number))
            count += len(blocks[-1])
            if count > header.count:
                raise InputError(f"{header.name} has more than its {header.count} entries.")
            if count == header.count and _ends_within_number(block):
                raise InputError(
                    f"{header.name} seems cut off within its last number, {block.split()[-1]}. "
                    "If it is complete, end it with a line break."
                )
        number += block.count("\n")
    if count < header.count:
        raise InputError(f"{header.name} is cut off: it has {count} of {header.count} entries.")
    return np.concatenate(blocks)


def _parsed(header: _Header, block: str, first: int) -> Array:
    lines = block.replace("D", "e").replace("d", "e").split("\n")
    try:
        table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        table = np.zeros((0, 0))
    if table.shape[1] == header.width:
        return table
    for number, line in enumerate(block.split("\n"), first):
        words, place = line.partition("%")[0].split(), f"{header.name}, line {number},"
        cut = " The file seems cut off." * (number == first + len(lines) - 1)
        for word in words:
            if not _NUMBER.fullmatch(word[:400]):
                advice = " Use a decimal point, not a comma, and spaces between numbers."
                advice = advice if "," in word else cut
                raise InputError(f"{place} has {word!r:.40}, which is not a number.{advice}")
        if words and len(words) != header.width:
            raise InputError(f"{place} has {len(words)} numbers, not {header.width}.{cut}")
    raise InputError(f"{header.name} has an unreadable entry after line {first - 1}.")


def _ends_within_number(block: str) -> bool:
    """Without a final line break, only the form of the numbers before the last can tell."""
    lines = block.rsplit("\n", 9)[-9:]
    if block[-1].isspace() or "%" in lines[-1]:
        return False
    *before, last = (line.split()[-1].lower() for line in lines if _DATA.match(line))
    if len(before) < 2:
        return False
    if all(re.search(r"\.\d+[ed][+-]\d\d", word) for word in before):
        return not re.search(r"[ed][+-]\d\d", last)
    decimals = {len(word.partition(".")[2]) for word in before}
    return len(decimals) == 1 and len(last.partition(".")[2]) < min(decimals) >= 6


def _dense(header: _Header, values: Array) -> Array:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], k=int(header.mirror < 0))
    M = np.zeros(header.shape)
    M[columns, rows] = header.mirror * values
    M[rows, columns] = values
    return M


def _sparse(header: _Header, places: Array, values: Array) -> Matrix:
    valid = (places >= 1) & (places <= header.shape) & (places == np.floor(places))
    if not valid.all():
        entry = int(np.argmin(valid.all(axis=1)))
        raise InputError(
            f"{header.name} has an index out of range: entry {entry + 1} is at "
            f"({places[entry, 0]:.15g}, {places[entry, 1]:.15g}), but the matrix is "
            f"{header.shape[0]}×{header.shape[1]} and indices count from 1."
        )
    rows, columns = (places - 1).astype(index_type(*header.shape)).T
    if header.mirror:
        off = rows != columns
        if header.mirror < 0 and values[~off].any():
            raise InputError(f"{header.name} is marked skew-symmetric, but has a diagonal.")
        lower, upper = (np.sort([rows[s], columns[s]], 0) for s in (rows > columns, rows < columns))
        if upper.size and np.isin([1, 1j] @ upper, [1, 1j] @ lower).any():
            raise InputError(
                f"{header.name} is marked as one triangle, but has an entry in both. If it lists "
                "the whole matrix, mark it general."
            )
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, header.mirror * values[off]]
    return sp.csr_array((values, (rows, columns)), header.shape)
