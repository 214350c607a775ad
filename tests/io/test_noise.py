"""Additive and input-dependent noise in files, and the format version that a file gets."""

import hashlib
import json
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import stochbilin as sb

from ..reference import dense
from .test_saving import FIXTURES, bilinear_plant, edited, plant, round_trip
from .test_support import A, B, C, D, E, N, assert_holds, cell, essence, load, refused, write_mat

G = np.array([[0.0, 1, 0], [0, 0, 2], [0, 3, 4]])
NOISE = {"N": [0 * E, N[1], 0 * E], "Nu": [B / 4, 0 * B, 0 * B], "G": G}
COVARIANCE = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])


def forced():
    return sb.StochasticLTI(A, B, C, D, E=E, **NOISE, covariance=COVARIANCE, name="forced")


def manifest(path):
    stored = dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path)
    return json.loads(stored["stochbilin"].item())


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 2), st.integers(1, 4))
def test_any_noise_survives(path, seed, n, m, q):
    rng = np.random.default_rng(seed)

    def matrix(*shape):
        M = rng.integers(-1, 3, shape) * float(rng.integers(2))
        return sp.csr_array(M) if rng.integers(2) else M

    noise = {key: [matrix(n, k) for _ in range(q)] for key, k in [("N", n), ("Nu", m)]}
    noise |= {"G": matrix(n, q), "covariance": np.eye(q) + 1}
    system = sb.StochasticLTI(matrix(n, n), matrix(n, m), **noise, name="any")
    system.save(path)
    assert_holds(loaded := load(path), **noise)
    assert loaded._model.fingerprint == system._model.fingerprint


def test_zero_matrices_take_no_room(path):
    n, q = 200, 10_001  # more than the matrices that a file holds
    G = sp.csr_array((np.ones(q), (np.arange(q) % n, np.arange(q))))
    noise = {"N": [None, np.eye(n)] + [None] * (q - 2), "Nu": [np.ones(n)] + [None] * (q - 1)}
    sb.StochasticLTI(-np.eye(n), np.ones(n), **noise, G=G).save(path)
    loaded = load(path)
    assert path.stat().st_size < 100_000
    assert (loaded.nnoises, loaded.N[1].trace(), loaded.Nu[0].sum()) == (q, n, n)


def test_version_2_only_where_it_is_needed(path):
    silent = sb.StochasticLTI(A, B, N=N, Nu=[None, None], G=np.zeros((3, 2)))
    old = [plant(), plant().reduce_bt(2), bilinear_plant().reduce_os(2), silent]
    old += [plant().project(B), plant().minreal(), bilinear_plant().reduce_bt(2, method="matchdc")]
    new = [forced(), plant().reduce_bt(2, method="matchdc"), load(FIXTURES / "v1_dotted.npz")]
    for expected, systems in [(1, old), (2, new)]:
        for system in systems:
            round_trip(system, path)
            assert manifest(path)["version"] == expected


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pickle"])
def test_reduced_models_keep_their_bounds(tmp_path, suffix):
    def stored(system):
        if suffix == ".pickle":
            return pickle.loads(pickle.dumps(system))
        return round_trip(system, tmp_path / f"model{suffix}")

    full = forced().append(sb.StochasticLTI(-1, 0, N=[1, 0, 0], covariance=COVARIANCE))
    loaded, small = stored(full), full.minreal()
    assert small.nstates == 3
    matched = small.reduce_bt(2, method="matchdc")
    for rom in (small, matched, full.reduce_os(2), small.project(B, B + 1)):
        expected = full.error_bound(rom, of="state")
        assert essence(again := stored(rom)) == essence(rom)
        assert loaded.error_bound(again, of="state") == pytest.approx(expected, abs=1e-12)
    np.testing.assert_allclose(stored(matched).dcgain()[:2, :2], D - C @ np.linalg.solve(A, B))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pickle"])
def test_version_2_stays_readable(suffix):
    if suffix == ".pickle":
        system, rom = pickle.loads((FIXTURES / "v2_systems.pickle").read_bytes())
    else:
        system, rom = (load(FIXTURES / f"v2_{name}{suffix}") for name in ("plant", "reduced"))
    assert essence(system) == essence(forced())
    assert_holds(system, **NOISE)
    [step] = rom.projection._steps
    assert step.method == "project"
    assert step.parent == system._model.fingerprint == "232bf62cd2bfefc0d66f20a1389d0867"
    assert rom._model.fingerprint == "a92e317bb3a7c45a42530029631cd58a"
    W = np.array([[0.2, 0], [0.4, 0], [-0.3, 0.25]])
    test = W.T @ np.linalg.inv(E)
    found = [step.V, step.W, rom.A, rom.B, rom.C, rom.D, rom.G, *rom.N, *rom.Nu]
    expected = [B, W, test @ A @ B, test @ B, C @ B, D, test @ G]
    expected += [test @ M @ B for M in NOISE["N"]] + [test @ M for M in NOISE["Nu"]]
    for M, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(dense(M), reference, atol=1e-14)
    expected = forced().error_bound(forced().project(B, W), of="state")
    assert system.error_bound(rom, of="state") == pytest.approx(expected)


@pytest.mark.parametrize("name", ["v1_plant", "v1_reduced", "v2_plant", "v2_reduced"])
def test_each_version_is_written_as_it_was(path, name):
    fixture = FIXTURES / f"{name}{path.suffix}"
    getattr(sb, manifest(fixture)["class"]).load(fixture).save(path)
    assert manifest(path) == manifest(fixture)


def test_the_fingerprint_is_as_documented():
    data = b"NuG"
    for M in (E, A, B, COVARIANCE, *NOISE["N"], np.hstack(NOISE["Nu"]), G):
        pointers = np.r_[0, np.cumsum(np.count_nonzero(M, axis=1))]
        data += np.r_[M.shape, pointers, M.nonzero()[1]].astype("<i8").tobytes()
        data += M[M != 0].astype("<f8").tobytes()
    [step] = manifest(FIXTURES / "v2_reduced.npz")["projection"]
    assert step["parent"] == hashlib.blake2b(data, digest_size=16).hexdigest()


def test_another_n_keeps_the_other_noise(path):
    forced().save(path)
    kept = {"Nu": NOISE["Nu"], "G": G, "covariance": COVARIANCE}
    assert_holds(load(path, N=[]), **kept, N=[0 * A] * 3)
    assert_holds(load(path, names={"N": None}), **kept, N=[0 * A] * 3)
    assert_holds(load(path, N=[A, None, E]), **kept, N=[A, 0 * A, E])
    refused("N has 1 and Nu has 3 and G has 3", path, N=A)
    refused("holds a StochasticLTI", path, sb.BilinearSystem, N=[])
    refused("key 'G'", path, sb.BilinearSystem, names={"G": None})
    assert_holds(load(path, names={"G": None, "Nu": None}), N=NOISE["N"], G=0 * G)


def test_edits_to_the_noise(path):
    forced().project(B).save(path)
    assert load(edited(path, G=np.ones((2, 3)))).projection is None
    with pytest.warns(UserWarning, match="saved with G, but has no G"):
        assert load(edited(path, G=None)).nnoises == 3
    plant().save(path)
    with pytest.warns(UserWarning, match="has G, which was added"):
        assert not load(edited(path, G=B)).G.any()
    assert_holds(load(path, names={"G": "G"}), G=B)


def test_files_of_others_need_names(tmp_path):
    variables = {"A": A, "B": B, "G": G, "g": G[2], "Nu": cell(B, 0, []), "F1": B, "F2": -B}
    file = write_mat(tmp_path / "m.mat", variables)
    assert load(file, N=[]).nnoises == 0
    assert_holds(load(file, names={"G": "G", "Nu": "Nu"}), G=G, Nu=[B, 0 * B, 0 * B])
    assert_holds(load(file, names={"G": "g"}), G=G[2:].T)
    assert_holds(load(file, names={"Nu": "F"}), Nu=[B, -B])
    assert_holds(load(file, names={"Nu": [None, "F2"]}), Nu=[0 * B, -B])
    refused("G must hold 3×2 matrices", file, names={"Nu": "G"})


def test_listed_variables_are_independent_noises(tmp_path):
    K, path = np.array([[2.0, -1], [-1, 3]]), tmp_path / "frame.mat"
    matrices = {"M": np.eye(2), "D": K / 10, "K": K, "B": [[1], [0]], "NK": K / 5}
    scipy.io.savemat(path, matrices | {"wind": [0.0, 2.0], "quake": [[1, 3], [2, 4]]})
    names = {"NK": ["NK", None, None, None], "G": [None, "wind", "quake"]}
    frame = sb.StochasticLTI.load(path, names=names)
    assert frame.G[2:].tolist() == [[0, 0, 1, 3], [0, 2, 2, 4]] and not frame.G[:2].any()
    assert [bool(abs(N).sum()) for N in frame.N] == [True, False, False, False]
    with pytest.raises(sb.InputError, match="It has no gust, given for G"):
        sb.StochasticLTI.load(path, names={"G": ["gust"]})
