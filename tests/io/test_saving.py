"""Our own files: what they keep, and how they are written."""

import errno
import json
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import stochbilin as sb

from ..data import ROOT
from .test_support import A, B, C, D, E, N, assert_holds, essence, load, refused, write_mat

FIXTURES = ROOT / "tests" / "fixtures"
LABELS = {"inputs": ["Wärme", "流量"], "outputs": ["y 🌡", ""], "states": ["a.b", "x\0", "\ud800"]}


def plant():
    noise = {"N": [sp.csr_array(N[0]), N[1]], "covariance": [[2, 0.5], [0.5, 1]]}
    return sb.StochasticLTI(sp.csr_array(A), B, C, D, E=E, **noise, name="Öfen", **LABELS)


def bilinear_plant():
    return sb.BilinearSystem(A, B, N=N, name="tank")


def round_trip(system, path):
    system.save(path)
    loaded = type(system).load(path)
    assert essence(loaded) == essence(system)
    return loaded


def edited(path, version="7", **changes):
    """Change variables as a MATLAB or NumPy user would. None removes one."""
    stored = dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path)
    stored["stochbilin"] = stored["stochbilin"].astype(str).item()
    variables = {
        k: M for k, M in sorted((stored | changes).items()) if M is not None and k[0] != "_"
    }
    np.savez(path, **variables) if path.suffix == ".npz" else write_mat(path, variables, version)
    return path


@st.composite
def systems(draw):
    n, m, p, q = (draw(st.integers(0, 3)) for _ in range(4))
    rng = np.random.default_rng(draw(st.integers(0, 99)))

    def stored(M):
        return sp.csr_array(M) if draw(st.booleans()) else M

    def matrix(*shape):
        entries = rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, shape)
        return stored(entries * rng.integers(0, 2, shape))

    def labels(count):
        text = st.text(st.sampled_from('x[0] "\\\n\0é流🌡'), max_size=3)
        return draw(st.none() | st.lists(text, min_size=count, max_size=count, unique=True))

    output = matrix(p, n) if draw(st.booleans()) else None
    p = n if output is None else p
    arguments = matrix(n, n), matrix(n, m), output, matrix(p, m)
    options = {"inputs": labels(m), "outputs": labels(p), "states": labels(n)}
    options["E"] = stored(np.diag(rng.uniform(1, 2, n))) if draw(st.booleans()) else None
    if draw(st.booleans()):
        return sb.BilinearSystem(*arguments, N=[matrix(n, n) for _ in range(m)], **options)
    root = rng.normal(size=(q, q))
    options["covariance"] = root @ root.T if q and draw(st.booleans()) else None
    return sb.StochasticLTI(*arguments, N=[matrix(n, n) for _ in range(q)], **options)


@given(system=systems())
def test_any_system_survives(path, system):
    round_trip(system, path)


def test_labels_and_covariance(path):
    round_trip(plant(), path)


def test_a_chain_of_projections(path):
    full = sb.models.stochastic_heat(4)
    middle = full.reduce_os(6, horizon=2.0, initial_states=np.ones(16))
    rom = middle.reduce_bt(3).minimal_stable_realization()
    loaded = round_trip(rom, path)
    for parent in (full, middle):
        expected = parent.error_bound(rom, of="state")
        assert round_trip(parent, path).error_bound(loaded, of="state") == pytest.approx(expected)


def test_gamma(path):
    rom = bilinear_plant().reduce_os(2, gamma=1.7)
    assert bilinear_plant().error_bound(round_trip(rom, path)) == pytest.approx(
        bilinear_plant().error_bound(rom, gamma=1.7)
    )


def test_no_states_left_and_sparse_bases(path):
    round_trip(sb.StochasticLTI(A, 0 * B, C, N=N).minimal_stable_realization(), path)
    rom = plant().reduce_os(2)
    [step] = rom.projection._steps
    V = sp.csr_array(step.V)
    rom._projection = sb.Projection((replace(step, V=V, W=V),))
    assert sp.issparse(round_trip(rom, path).projection.V)


def test_defaults_take_no_room(path):
    n = 50_000
    sb.StochasticLTI(sp.csr_array((n, n)), sp.csr_array((n, 1)), N=[]).save(path)
    assert path.stat().st_size < 12_000
    assert load(path)._matrices.C is None


def test_another_n_ends_the_descent(path):
    rom = plant().reduce_os(2)
    rom.save(path)
    assert load(path, N=rom.N).projection is not None
    assert load(path, N=[2 * M for M in rom.N]).projection is None
    assert load(path, N=[]).nnoises == 0
    refused("covariance must have shape", path, N=rom.N[0])
    assert load(path, N=rom.N[0], names={"covariance": None}).nnoises == 1


def test_plain_variables_for_matlab(tmp_path):
    plant().save(tmp_path / "m.mat")
    stored = scipy.io.loadmat(tmp_path / "m.mat")
    assert_holds(plant(), **{key: stored[key] for key in "ABCDE"}, N=stored["N"][0])
    assert stored["N"].shape == (1, 2)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_saved_again_by_another_program(path, version):
    rom = plant().reduce_bt(2)
    rom.save(path)
    assert essence(load(edited(path, version, dt=0.1))) == essence(rom)


def test_edited_by_another_program(path):
    plant().reduce_os(2).save(path)
    system = load(edited(path, A=-np.eye(2), D=None))
    assert_holds(system, A=-np.eye(2), D=0 * D)
    assert (system.projection, system.input_labels) == (None, LABELS["inputs"])
    with pytest.warns(UserWarning, match="labels of the outputs"):
        assert load(edited(path, C=np.ones((1, 2)))).output_labels == ["y[0]"]


def test_newer_version_and_other_class(path):
    plant().save(path)
    refused("holds a StochasticLTI, not a BilinearSystem", path, sb.BilinearSystem)
    bilinear_plant().save(path)
    refused("Use BilinearSystem.load", path)
    newer = edited(path, A=None, stochbilin=json.dumps({"version": 3}))
    refused("format version 3, but this release reads up to version 2. Upgrade", newer)
    for text in ("[", "[]", '{"version": 1}', '{"version": "1"}'):
        refused("damaged.*stochbilin", edited(path, stochbilin=text))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_1_stays_readable(suffix):
    assert essence(load(FIXTURES / f"v1_plant{suffix}")) == essence(plant())
    rom = sb.BilinearSystem.load(FIXTURES / f"v1_reduced{suffix}")
    steps = [(s.method, s.gamma, s.horizon, s.W is s.V) for s in rom.projection._steps]
    assert steps == [("bt", 2.0, None, False), ("os", 2.0, 3.0, True)]
    V, W = rom.projection.V, rom.projection.W
    np.testing.assert_allclose(rom.A, W.T @ A @ V)
    assert bilinear_plant().error_bound(rom, of="state") > 0


def test_bad_paths(tmp_path):
    for bad in (tmp_path / "m.pkl", tmp_path / "m", "", "a\0.mat", None, 3):
        with pytest.raises(sb.StochbilinError, match="path must"):
            plant().save(bad)
    refused("path must", None)
    assert not list(tmp_path.iterdir())


def test_system_errors_are_ours_too(path):
    with pytest.raises(FileNotFoundError) as saving:
        plant().save(path / path.name)
    for error in (refused("No such file", path), refused("No such", path / "m"), saving.value):
        copy = pickle.loads(pickle.dumps(error))
        assert isinstance(copy, sb.StochbilinError) and isinstance(copy, FileNotFoundError)
        assert (copy.errno, str(copy)) == (errno.ENOENT, str(error))
    path.mkdir()
    with pytest.raises(sb.StochbilinError) as saving:
        plant().save(path)
    assert isinstance(saving.value, OSError)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(sb.StochbilinError, match="No space"):
        plant().save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"old")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links(path):
    ordinary, link = path.with_stem("ordinary"), path.with_stem("link")
    ordinary.touch()
    plant().save(path)
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    bilinear_plant().save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert sb.BilinearSystem.load(path).name == "tank"


def test_importing_the_package_loads_no_reader():
    code = "import sys, stochbilin; assert not {'h5py', 'stochbilin._io'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
