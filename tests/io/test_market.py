"""Matrix Market sets."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from ..data import shared
from .test_support import A, B, C, N, assert_holds, load, refused

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
PLAIN = GENERAL + "% drift\n2 2 3\n1 1 -1.5e+03\n1 2 0.25\n2 2 -2\n"


def write_set(folder, pattern, **matrices):
    for name, M in matrices.items():
        with open(folder / pattern.format(name), "wb") as file:
            scipy.io.mmwrite(file, M)


@pytest.fixture
def with_drift(tmp_path):
    def write(text):
        write_set(tmp_path, "{}.mtx", B=np.ones((2, 1)))
        (tmp_path / "A.mtx").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path

    return write


@pytest.mark.parametrize("pattern", ["{}.mtx", "m.{}", "m.{}.mtx", "m_{}.mtx", "m.v1-{}.MTX"])
def test_folder_stem_or_member(tmp_path, pattern):
    write_set(tmp_path, pattern, A=sp.coo_array(A), B=B, C=C, N1=N[0], N2=N[1])
    (tmp_path / "README.txt").write_text("A model.")
    stem = pattern.partition("{")[0][:-1]
    for path in ("", stem, pattern.format("A"), pattern.format("N2")):
        system = load(tmp_path / path)
        assert_holds(system, A=A, B=B, C=C, N=N)
        assert sp.issparse(system.A) and not sp.issparse(system.B)


def test_several_sets_in_a_folder(tmp_path):
    write_set(tmp_path, "m.{}", A=A, B=B, N=N[0])
    write_set(tmp_path, "m_fine.{}", A=2 * A, B=B, C=C, N=N[1])
    refused("several models: m, m_fine", tmp_path)
    assert_holds(load(tmp_path / "m"), A=A, C=np.eye(3))
    assert_holds(load(tmp_path / "m_fine.B"), A=2 * A, C=C)
    (tmp_path / "m_fine.B").unlink()
    refused("no B", tmp_path / "m_fine.A")
    assert isinstance(refused("No such file", tmp_path / "other"), FileNotFoundError)


def test_drift_under_the_stem_and_gzip(tmp_path):
    write_set(tmp_path, "rail{}.mtx", **{"": A, "_B": B, "_C": C})
    (tmp_path / "rail_C.mtx.gz").write_bytes(gzip.compress((tmp_path / "rail_C.mtx").read_bytes()))
    refused("C is stored twice", tmp_path, N=[])
    (tmp_path / "rail_C.mtx").unlink()
    for path in ("", "rail", "rail.mtx", "rail_C.mtx.gz"):
        assert_holds(load(tmp_path / path, N=[]), A=A, B=B, C=C)


def test_names_and_missing_members(tmp_path):
    write_set(tmp_path, "m.{}", K=A, B=B)
    refused("no A. It holds: B, K", tmp_path / "m.B")
    assert_holds(load(tmp_path, names={"A": "K"}, N=[]), A=A)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", " \n\n").replace(" ", "\t"),
        PLAIN.replace("0.25\n", "0.25 % coupling\n% 1,5\n"),
        PLAIN.replace("e+03", "D+03"),
        PLAIN.replace("e+03", "d3"),
        PLAIN.upper(),
        PLAIN.rstrip(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("drift", "Wärme").encode("cp1252"),
    ],
)
def test_ordinary_text(with_drift, text):
    assert_holds(load(with_drift(text), N=[]), A=[[-1500, 0.25], [0, -2]])


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("array real general", "2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        ("array integer symmetric", "2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric", "2 2\n5", [[0, -5], [5, 0]]),
        ("coordinate real symmetric", "2 2 2\n1 1 1\n2 1 2", [[1, 2], [2, 0]]),
        ("coordinate real symmetric", "2 2 2\n1 1 1\n1 2 2", [[1, 2], [2, 0]]),
        ("coordinate integer skew-symmetric", "2 2 1\n2 1 5", [[0, -5], [5, 0]]),
        ("coordinate pattern symmetric", "2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("coordinate real general", "2 2 2\n1 1 1\n1 1 2", [[3, 0], [0, 0]]),
        ("coordinate real general", "2 2 0", [[0, 0], [0, 0]]),
    ],
)
def test_storage(with_drift, kind, body, expected):
    assert_holds(load(with_drift(f"%%MatrixMarket matrix {kind}\n{body}\n"), N=[]), A=expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0.25", "0,25"), "A.mtx, line 5, has '0,25'.*decimal point"),
        (PLAIN.replace("0.25", "0.2x5"), "line 5.*not a number"),
        (PLAIN.replace("0.25", "1_0"), "not a number"),
        (PLAIN.replace("0.25", "1 500"), "line 5, has 4 numbers, not 3"),
        (PLAIN.replace("0.25", "nan"), "A contains NaN"),
        (PLAIN.replace("2 2 3", "2 2 4"), "cut off: it has 3 of 4"),
        (PLAIN.replace("2 2 3", "2 2 2"), "more than its 2 entries"),
        (PLAIN.replace("2 2 3", "2 2"), "line 3, must give"),
        (PLAIN.replace("1 2 0", "0 2 0"), r"out of range: entry 2 is at \(0, 2\)"),
        (PLAIN.replace("1 2 0", "1 3 0"), "out of range"),
        (PLAIN.replace("1 2 0", "1 1.5 0"), "out of range"),
        (PLAIN.replace("real", "complex"), "complex"),
        (PLAIN.replace("real", "integer"), "marked integer"),
        (PLAIN.replace("general", "banded"), "unknown Matrix Market type"),
        (PLAIN.replace("general", "skew-symmetric"), "has a diagonal"),
        (PLAIN.replace("general", "symmetric").replace("1 1 -", "2 1 -"), "an entry in both"),
        (PLAIN[:-4], "cut off"),
        (GENERAL, "cut off"),
        (GENERAL + "2 2 3\n1 1 1.5e-06\n1 2 2.5e-06\n2 2 3.5e-0", "within its last number"),
        (GENERAL + f"2 2 {10**12}\n", r"claims 3e\+12 numbers"),
        (GENERAL + f"{10**12} {10**12} 0\n", "claims 1,000,000,000,000 states"),
        ("-1 0\n0 -1\n", "does not start with %%MatrixMarket"),
    ],
)
def test_refusals(with_drift, text, message):
    refused(message, with_drift(text), N=[])


def test_a_file_of_many_blocks(tmp_path):
    M = sp.random_array((1000, 1000), density=0.1, rng=0)
    write_set(tmp_path, "m.{}", A=M, B=np.ones((1000, 1)))
    assert_holds(load(tmp_path, N=[]), A=M)
    text = (tmp_path / "m.A").read_text()
    (tmp_path / "m.A").write_text(text + "1 1 1,5\n")
    line = text.count("\n") + 1
    refused(f"line {line},", tmp_path, N=[])


def test_the_rail_as_oberwolfach_ships_it():
    stem = shared("matrix_market") / "rail_371_c60"
    expected = {key: scipy.io.mmread(f"{stem}.{key}") for key in "ABCE"}
    for path in (stem, stem.parent, f"{stem}.E"):
        assert_holds(load(path, N=[]), **expected)
