"""What a system owns: its matrices, its cache, its copies and its printed form."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp

import stochbilin as sb
from stochbilin._analyses import dense as dense_analysis
from stochbilin._equations.dense.equation import Equation

from .. import reference as ref

I = np.eye(2)
each_copier = pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)


def counted_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **kw: calls.append(a) or function(*a, **kw))
    return calls


@pytest.mark.parametrize(
    ("N", "expected"),
    [
        (I, [I]),
        (I.tolist(), [I]),
        (sp.eye_array(2), [I]),
        ([], []),
        ([None, I], [0 * I, I]),
        (np.array([I, 2 * I]), [I, 2 * I]),
        ([I.tolist(), (2 * I).tolist()], [I, 2 * I]),
    ],
)
def test_forms_of_n(N, expected):
    found = sb.StochasticLTI(-I, [1, 1], N=N).N
    assert np.array_equal([ref.dense(M) for M in found], expected)


@pytest.mark.parametrize("N", [[None, I], {1: I}, {"b": I}])
def test_forms_of_bilinear_n(N):
    assert np.array_equal(sb.BilinearSystem(-I, I, N=N, inputs=["a", "b"]).N, [0 * I, I])


def test_matrices_are_copied():
    A, N = -np.eye(2), sp.csr_array(I)
    system = sb.StochasticLTI(A, [1, 1], N=N)
    A[:], N.data[:] = 5, 5
    assert sp.issparse(system.N[0])
    assert np.allclose(system.gramian(), 1)


@each_copier
@pytest.mark.parametrize("sparse", [False, True])
def test_matrices_are_read_only(copied, sparse):
    system = copied(ref.random_system(1, 3, mass=True, covariance=True, sparse=sparse))
    projection = system.reduce_bt(2).projection
    matrices = system.A, system.B, system.C, system.D, system.E, system.covariance, *system.N
    for M in (*matrices, projection.V, projection.W):
        with pytest.raises(ValueError, match="read-only"):
            M[0, 0] = 1
    with pytest.raises(AttributeError):
        system.A = I


@each_copier
@pytest.mark.parametrize("bilinear", [False, True])
def test_copies_keep_labels_and_descent(copied, bilinear):
    system = ref.rebuilt(ref.random_system(2, 4, bilinear=bilinear), name="p", inputs=["a", "b"])
    rom = system.reduce_os(2, gamma=3 if bilinear else None)
    twin = copied(rom)
    assert (type(twin), twin.name, twin.input_labels) == (type(rom), "p", ["a", "b"])
    assert copied(system).error_bound(twin, of="state") == system.error_bound(rom, of="state")


def test_a_pickle_leaves_the_cache_behind():
    system = sb.models.stochastic_heat(8)
    before = len(pickle.dumps(system))
    system.gramian()
    assert len(pickle.dumps(system)) < 1.1 * before


@each_copier
@pytest.mark.parametrize(
    "fail",
    [
        lambda: sb.StochasticLTI(-1, [[1], [1]], N=[]),
        lambda: sb.StochasticLTI(-1, 1, N=2).gramian(),
        lambda: sb.solve_sylvester(1, [], -1, [], 1),
    ],
)
def test_errors_survive_copying(copied, fail):
    with pytest.raises(sb.StochbilinError) as caught:
        fail()
    twin = copied(caught.value)
    assert (type(twin), str(twin)) == (caught.type, str(caught.value))


def test_each_gramian_is_solved_once(monkeypatch):
    solves = counted_calls(monkeypatch, dense_analysis, "solve_gramian")
    system = ref.random_system(3, 6, bilinear=True)
    system.gramian(), system.gramian("cf", solver="dense"), system.gramian_eigenvalues(gamma=1)
    system.h2_norm(), system.reduce_os([2, 3]), system.minimal_stable_realization()
    assert len(solves) == 1
    system.gramian("o"), system.hankel_singular_values(), system.reduce_bt(2)
    assert len(solves) == 2
    system.gramian(gamma=2), system.h2_norm(gamma=2.0)
    assert len(solves) == 3


def test_bounds_share_one_solve_of_full_size(monkeypatch):
    system = ref.random_system(3, 6)
    roms = system.reduce_os([2, 3, 4])
    solves = counted_calls(monkeypatch, Equation, "solve")
    for rom in roms:
        system.error_bound(rom)
    assert [F.shape for _, F, *_ in solves].count((6, 6)) == 1


@pytest.mark.parametrize("noises", [0, 1])
def test_results_are_copies(noises):
    system = ref.random_system(4, 4, noises=noises)
    calls = [lambda type=type: system.gramian(type) for type in ("c", "o", "cf", "of")]
    for call in (*calls, system.gramian_eigenvalues, system.hankel_singular_values):
        expected = call().copy()
        call()[...] = 7
        assert np.array_equal(call(), expected)


@pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])
@pytest.mark.parametrize(("n", "inputs", "outputs"), [(0, 1, 2), (2, 0, 2), (2, 1, 0), (0, 0, 0)])
@pytest.mark.parametrize("horizon", [None, 1])
def test_empty_dimensions(cls, n, inputs, outputs, horizon):
    system = cls(-np.eye(n), np.ones((n, inputs)), np.ones((outputs, n)), N=[np.eye(n)] * inputs)
    assert system.is_mean_square_stable()
    assert system.gramian(horizon=horizon).shape == (n, n)
    assert system.h2_norm() == 0
    assert np.array_equal(system.hankel_singular_values(), np.zeros(n))
    assert system.minimal_stable_realization().nstates == min(n, inputs)
    with pytest.warns(UserWarning, match="0 reachable"):
        rom = system.reduce_bt(1, horizon=horizon)
    assert (rom.nstates, rom.ninputs, rom.noutputs) == (0, inputs, outputs)
    assert system.error_bound(rom, [0, 1], 1) == 0


def test_empty_lists_make_a_system_without_states():
    system = sb.StochasticLTI([], [], N=[], covariance=[])
    assert system.spectral_abscissa() == -np.inf


def test_statespace_round_trip():
    ss = ct.ss(-I, I, [1, 2], [3, 4], inputs=["a", "b"], outputs="y", states=["p", "q"], name="s")
    back = sb.StochasticLTI.from_statespace(ss, N=I, E=2 * I).to_statespace()
    assert (back.name, back.input_labels, back.state_labels) == ("s", ["a", "b"], ["p", "q"])
    for found, expected in zip(ct.ssdata(back), (-I / 2, I / 2, ss.C, ss.D), strict=True):
        assert np.array_equal(found, expected)


def test_large_system_prints_briefly_and_refuses_dense_work():
    system = sb.models.stochastic_heat(80)
    assert sp.issparse(system.C)
    assert len(str(system)) < 600
    for call in (system.to_statespace, lambda: system.gramian("cf", solver="dense")):
        with pytest.raises(ValueError, match="limited to 5000 states"):
            call()
