"""Damaged, oversized and unsafe files."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import stochbilin as sb
from stochbilin._io import failures

from ..data import ROOT
from .test_support import A, B, N, assert_holds, cell, essence, load, refused, write_mat

FIXTURES = ROOT / "tests" / "fixtures"
OWN = {"v1_plant": sb.StochasticLTI, "v1_reduced": sb.BilinearSystem}
FLIPS = st.lists(st.tuples(st.integers(0, 2**16), st.integers(1, 255)), min_size=1, max_size=3)


def flipped(data, flips):
    data = bytearray(data)
    for place, mask in flips:
        data[place % len(data)] ^= mask
    return data


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.fixture
def hdf5(tmp_path):
    """A v7.3 file that lacks only A, open for writing."""
    path = write_mat(tmp_path / "m.mat", {"B": B}, "7.3")
    with h5py.File(path, "r+") as file:
        yield path, file


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", OWN)
@settings(max_examples=50)
@given(flips=FLIPS)
def test_our_damaged_file_is_the_same_or_refused(tmp_path, name, suffix, flips):
    original, copy = FIXTURES / (name + suffix), tmp_path / f"m{suffix}"
    copy.write_bytes(flipped(original.read_bytes(), flips))
    with suppress(sb.StochbilinError):
        assert essence(OWN[name].load(copy)) == essence(OWN[name].load(original))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@given(cut=st.integers(1, 2**16))
def test_our_cut_file_is_the_same_or_refused(tmp_path, suffix, cut):
    original, copy = FIXTURES / f"v1_plant{suffix}", tmp_path / f"m{suffix}"
    copy.write_bytes(original.read_bytes()[: -cut % original.stat().st_size])
    with suppress(sb.StochbilinError):
        assert essence(load(copy)) == essence(load(original))


def test_our_file_cut_between_variables(tmp_path):
    data, end = (FIXTURES / "v1_plant.mat").read_bytes(), 128
    while end < len(data):
        (tmp_path / "m.mat").write_bytes(data[:end])
        refused("cut off: its variable .* is missing", tmp_path / "m.mat")
        end += 8 + struct.unpack_from("<I", data, end + 4)[0]


@pytest.mark.filterwarnings("ignore:.*has no N")
@pytest.mark.parametrize("version", ["4", "6", "7"])
@settings(max_examples=50)
@given(flips=FLIPS)
def test_any_damaged_mat_file_loads_or_is_refused(tmp_path, version, flips):
    model = {"A": sp.csc_array(A), "B": B, "N": N[0] if version == "4" else cell(*N)}
    path = write_mat(tmp_path / "m.mat", model if version == "4" else {"s": model}, version)
    path.write_bytes(flipped(path.read_bytes(), flips))
    with suppress(sb.StochbilinError):
        load(path)


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
def test_cut_off(tmp_path, version):
    path = write_mat(tmp_path / "m.mat", {"A": A, "B": B, "N": N[0]}, version)
    path.write_bytes(path.read_bytes()[:-10])
    refused("cut off", path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"# Created by Octave 9.2.0\n# name: A\n# type: scalar\n-1\n", "-v7"),
        (b"Octave-1-L\0", "-v7"),
        (b"MATLAB 5.0 MAT-file", "cut off"),
        (b"PK\x03\x04", "cut off"),
        (b"1 2\n3 4\n", "not a MAT-file"),
        (pickle.dumps({"A": -1}), "pickle"),
    ],
)
def test_other_formats(tmp_path, content, message):
    (tmp_path / "m.mat").write_bytes(content)
    error = refused(message, tmp_path / "m.mat")
    assert "m.mat" in str(pickle.loads(pickle.dumps(error)))


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "m.npz", A=np.array([Marker()]), B=B)
    refused("A must be a matrix, but is a pickled object", tmp_path / "m.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"A.indices": [0, 1, 3]},
        {"A.indices": [0, -1, 2]},
        {"A.indices": [0, 1, 2**32]},
        {"A.indices": [0.0, 1, 2]},
        {"A.indptr": [0, 9, 2, 3]},
        {"A.indptr": [0, 1, 2, 4]},
        {"A.indptr": [0, 1, 3]},
        {"A.shape": [-3, -3]},
    ],
)
def test_sparse_structure_in_an_archive(tmp_path, change):
    parts = {"A.data": [1, 1, 1], "A.indices": [0, 1, 2], "A.indptr": range(4), "A.shape": [3, 3]}
    np.savez(tmp_path / "m.npz", B=B, **parts | change)
    refused("damaged", tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((5, 12, 0, 1, 2), (5, 12, 0, 1, 10**9)),
        ((5, 16, 0, 1, 2, 3), (5, 16, 0, 10**9, 2, 3)),
        ((9, 24), (99, 24)),
        ((9, 24), (9, 2**31 - 8)),
    ],
)
def test_sparse_structure_in_a_mat_file(tmp_path, old, new):
    path = write_mat(tmp_path / "m.mat", {"A": sp.eye_array(3, format="csc"), "B": B}, "6")
    old, new = (np.array(words, np.int32).tobytes() for words in (old, new))
    path.write_bytes(path.read_bytes().replace(old, new))
    refused("damaged", path)


def test_headers_that_claim_too_much(tmp_path):
    path, n = tmp_path / "m.mat", 10**6
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (n, n)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with little_memory():
        refused(r"claims 1e\+12 entries", tmp_path / "m.npz")
        path.write_bytes(struct.pack("<5I", 0, n, n, 0, 2) + b"A\0")
        refused("claims 1000000×1000000", path)
        data = write_mat(path, {"A": A, "B": B}, "6").read_bytes()
        for old, new in [((3, 3), (n, n)), ((3, 2), (n, 2))]:
            data = data.replace(struct.pack("4i", 5, 8, *old), struct.pack("4i", 5, 8, *new))
        path.write_bytes(data)
        refused(r"claims 1e\+12 numbers.*limit", path)
        path = write_mat(path, {"A": sp.coo_array((2 * 10**9,) * 2), "B": B}, "4")
        refused("claims 2,000,000,000 states", path)


@pytest.mark.parametrize("version", ["7", "7.3", "npz"])
def test_compressed_zeros_count_only_if_used(tmp_path, monkeypatch, version):
    variables = {"zeros": np.zeros((3, 2**21), np.uint8), "A": A, "B": B}
    path = tmp_path / "m.npz"
    if version == "npz":
        np.savez_compressed(path, **variables)
    else:
        path = write_mat(tmp_path / "m.mat", {"s": variables}, version)
    monkeypatch.setattr(failures, "memory", lambda: 2**24)
    with little_memory():
        assert_holds(load(path, N=[]), A=A, B=B)
        refused("zeros claims.*limit", path, names={"B": "zeros"})


def test_zero_matrices_count_too(tmp_path):
    path = write_mat(tmp_path / "m.mat", {"A": A, "B": sp.csc_array((3, 10**5))})
    refused("100,000 matrices", path, sb.BilinearSystem)


def test_links_are_not_followed(hdf5):
    path, file = hdf5
    other = write_mat(path.with_stem("other"), {"A": A}, "7.3")
    file["A"], file["F"] = h5py.ExternalLink(str(other), "A"), h5py.SoftLink("/A")
    file["G"] = A.T
    file.close()
    refused("A is an external or symbolic link", path)
    refused("F is an external or symbolic link", path, names={"A": "F"})
    assert_holds(load(path, names={"A": "G"}, N=[]), A=A)


def test_storage_elsewhere_is_not_read(hdf5):
    path, file = hdf5
    A.tofile(raw := path.with_name("raw"))
    file.create_dataset("A", (3, 3), float, external=[(str(raw), 0, 72)])
    layout = h5py.VirtualLayout((3, 3), float)
    layout[:] = h5py.VirtualSource(str(path.with_name("other")), "A", (3, 3))
    file.create_virtual_dataset("F", layout)
    file.create_dataset("G", data=A, compression="lzf")
    file.close()
    refused("external or virtual storage", path)
    refused("external or virtual storage", path, names={"A": "F"})
    refused("compressed in a way", path, names={"A": "G"})


def test_reference_cycle(hdf5):
    path, file = hdf5
    file["A"], loop = A, file.create_dataset("N", (1, 1), h5py.ref_dtype)
    loop.attrs["MATLAB_class"], loop[0, 0] = np.bytes_("cell"), loop.ref
    file.close()
    refused("reference cycle", path)


@pytest.mark.parametrize("size", [8, 10**6])
def test_chunk_of_another_size(hdf5, size):
    path, file = hdf5
    dataset = file.create_dataset("A", (3, 3), float, chunks=(3, 3), compression="gzip")
    dataset.id.write_direct_chunk((0, 0), zlib.compress(bytes(size)))
    file.close()
    refused("chunk of A", path)
