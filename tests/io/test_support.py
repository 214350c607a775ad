"""Small models, and ways to write and compare them, for the tests of files."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import stochbilin as sb

from ..reference import dense

A = np.array([[-3.0, 1, 0], [0, -4, 2], [0.5, 0, -5]])
B = np.array([[1.0, 0], [2, 3], [0, 4]])
C = np.array([[1.0, 2, 0], [0, 0, 5]])
D = np.array([[0.0, 1], [2, 3]])
E = np.array([[2.0, 1, 0], [0, 2, 0], [0, 0, 3]])
N = [np.arange(9.0).reshape(3, 3) / 20, np.triu(np.ones((3, 3))) / 4]

load = sb.StochasticLTI.load


def cell(*entries):
    result = np.empty((1, len(entries)), object)
    for i, entry in enumerate(entries):
        result[0, i] = entry
    return result


def write_mat(path, variables, version="7"):
    if version != "7.3":
        form = "4" if version == "4" else "5"
        scipy.io.savemat(path, variables, format=form, do_compression=version == "7")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write_hdf5(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _write_hdf5(group, name, value):
    form = "double"
    if isinstance(value, dict):
        item, form = group.create_group(name), "struct"
        for key, entry in value.items():
            _write_hdf5(item, key, entry)
    elif sp.issparse(value):
        item, M = group.create_group(name), sp.csc_array(value)
        item.attrs["MATLAB_sparse"] = np.uint64(M.shape[0])
        item["jc"] = M.indptr.astype(np.uint64)
        if M.nnz:
            item["data"], item["ir"] = M.data, M.indices.astype(np.uint64)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        item, form = group.create_dataset(name, data=codes[:, None]), "char"
    elif (value := np.atleast_2d(value)).size == 0:
        item = group.create_dataset(name, data=np.array(value.shape, np.uint64))
        item.attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        item, form = group.create_dataset(name, value.shape[::-1], h5py.ref_dtype), "cell"
        for index, entry in np.ndenumerate(value.T):
            item[index] = _write_hdf5(store, str(len(store)), entry).ref
    else:
        item = group.create_dataset(name, data=value.T, compression="gzip")
    item.attrs["MATLAB_class"] = np.bytes_(form)
    return item


def assert_holds(system, **matrices):
    for name, expected in matrices.items():
        found = getattr(system, name)
        pairs = zip(found, expected, strict=True) if name in ("N", "Nu") else [(found, expected)]
        for M, reference in pairs:
            assert M.dtype == float
            np.testing.assert_array_equal(dense(M), dense(reference).astype(float), strict=True)


def _bits(M):
    return None if M is None else (sp.issparse(M), M.shape, dense(M).tobytes())


def _noise(system):
    """Beside Nu or G, the storage of a zero matrix is not kept."""
    matrices = (*system.N, *system.Nu, system.G)
    return [_bits(M) if dense(M).any() else M.shape for M in matrices]


def essence(system):
    """Return all that a file must keep."""
    stored = SimpleNamespace(**system._matrices.matrices)
    steps = system.projection._steps if system.projection else ()
    return (
        type(system),
        system.name,
        (system.input_labels, system.output_labels, system.state_labels),
        [_bits(M) for M in (stored.A, stored.B, stored.C, stored.D, stored.E, stored.covariance)],
        [_bits(M) for M in stored.N] if not system._matrices.forced else _noise(system),
        [vars(s) | {"V": _bits(s.V), "W": s.W is s.V or _bits(s.W)} for s in steps],
    )


def refused(match, path, cls=sb.StochasticLTI, **options):
    with pytest.raises(sb.StochbilinError, match=match) as caught:
        cls.load(path, **options)
    assert isinstance(caught.value, ValueError)
    return caught.value
