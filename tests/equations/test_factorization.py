"""The sparse back ends, against residuals, closed forms and each other."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rslab
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb
from benchmarks.plants import heat_cube
from benchmarks.residual import relative_residual
from stochbilin._equations import factorization
from stochbilin._equations.bordered import Bordered
from stochbilin._equations.factorization import factorize, is_positive_definite, is_singular
from stochbilin._equations.superlu import SuperLU
from stochbilin._equations.supernodal import Orderings, Supernodal

from ..data import ROOT
from ..large import chain, convection


def laplacian(*sides):
    """Return the grid's matrix, and its smallest eigenvalue."""
    K = sp.csr_array((1, 1))
    for k in sides:
        K = sp.kronsum(K, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)))
    return sp.csr_array(K), sum(2 - 2 * np.cos(np.pi / (k + 1)) for k in sides)


def matrices():
    K = laplacian(7, 6, 5)[0]
    I, ones = sp.eye_array(210), np.ones((210, 1))
    wind = K + 3 * sp.triu(K, 1) - 3 * sp.tril(K, -1)
    solid, twice = sp.block_array([[None, I], [-1e4 * K, -0.01 * K]]), sp.eye_array(420)
    return {
        "definite": K,
        "indefinite": K - 3.1 * I,
        "complex symmetric": K + (1 + 2j) * I,
        "Hermitian": K + 0.1j * (sp.triu(K, 1) - sp.tril(K, -1)),
        "convection": wind,
        "complex convection": wind + 2j * I,
        "zeros on the diagonal": solid,
        "small pivots": solid - 1e-2 * twice,
        "useless pivots": solid - 1e-14 * twice,
        "bordered": sp.block_array([[K - sp.diags_array(K.sum(axis=1)), ones], [ones.T, None]]),
        "integer": K.astype(int),
    }


@pytest.fixture
def all_wide(monkeypatch):
    monkeypatch.setattr(factorization, "_WIDE", 0)
    monkeypatch.setattr(factorization, "THREADED_SIZE", 0)


@pytest.mark.parametrize("name", matrices())
@pytest.mark.parametrize("transposed", [False, True])
def test_solves_are_backward_stable(all_wide, name, transposed):
    M = matrices()[name]
    lu, M = factorize(M), M.toarray().T if transposed else M.toarray()
    assert name == "useless pivots" or isinstance(lu, Supernodal)
    B = np.random.default_rng(0).standard_normal((len(M), 3))
    for right in (B, B[:, 0], np.asfortranarray(B), B[:, :0], sp.csr_array(B)):
        X = lu.solve(right, transposed)
        assert X.shape == right.shape
        assert np.all(abs(M @ X - right) <= 1e-11 * (abs(M) @ abs(X) + abs(right)))


@pytest.mark.parametrize("rows", [[[1, 1], [1, 1]], [[1, 2], [3, 6]], [[1, 0], [1, 0]]])
def test_singular_matrices_are_refused_quietly(all_wide, capfd, rows):
    M = sp.block_diag([laplacian(4, 4)[0], sp.csr_array(np.array(rows, float))], "csr")
    with pytest.raises(np.linalg.LinAlgError):
        factorize(M)
    assert is_singular(M)
    assert capfd.readouterr() == ("", "")


def test_the_back_end_follows_the_mesh():
    rng = np.random.default_rng(0)
    for sides, back_end in [((17, 17, 17), Supernodal), ((70, 70), SuperLU), ((5000,), SuperLU)]:
        K = laplacian(*sides)[0]
        order = rng.permutation(K.shape[0])
        assert isinstance(factorize(K[order][:, order]), back_end)


def test_definiteness_on_a_cube():
    K, lowest = laplacian(17, 17, 17)
    units = sp.diags_array(np.geomspace(1e-8, 1e8, K.shape[0]))
    for share, expected in [(1 - 1e-8, True), (1, False), (1 + 1e-8, False), (30, False)]:
        M = units @ (K - share * lowest * sp.eye_array(K.shape[0])) @ units
        assert is_positive_definite(sp.csr_array(M)) == expected


def test_threads_share_one_analysis_and_get_the_same_numbers(all_wide, monkeypatch):
    calls, analyze = [], rslab.analyze
    monkeypatch.setattr(rslab, "analyze", lambda *it, **kw: calls.append(0) or analyze(*it, **kw))
    K, orderings, B = laplacian(9, 9, 9)[0], Orderings(), np.ones((729, 2))
    shifted = [K + pole * sp.eye_array(729) for pole in (0, 1, 2j, 30)]
    with ThreadPoolExecutor(4) as pool:
        factors = list(pool.map(lambda M: factorize(M, True, orderings), shifted))
        solutions = list(pool.map(lambda lu: lu.solve(B), 3 * factors))
    assert len(calls) == 1
    for M, X in zip(3 * shifted, solutions, strict=True):
        assert_array_equal(X, factorize(M).solve(B))


def test_gramian_of_a_cube():
    plant = heat_cube(17)
    R = plant.gramian("cf", solver_tol=1e-8)
    assert relative_residual(plant.A, plant.N, plant.B, np.ascontiguousarray(R.T)) <= 1e-8
    assert pickle.loads(pickle.dumps(plant)).nstates == 17**3


@pytest.mark.parametrize("plant", [heat_cube(6), convection(12, mass=True), chain(40)])
def test_bounds_match_the_dense_solver(all_wide, plant):
    plant = sb.StochasticLTI(plant.A, plant.B, plant.C, N=plant.N, E=plant.E)
    rom = plant.reduce_bt(4, solver="lowrank")
    exact = plant.error_bound(rom, solver="dense")
    assert_allclose(plant.error_bound(rom, solver="lowrank"), exact, rtol=1e-3)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_can_factor():
    code = """
import os, signal
import numpy as np
from benchmarks.plants import heat_cube
from stochbilin._equations.bordered import Bordered
from stochbilin._equations.factorization import factorize
A, B = heat_cube(20).A, np.ones((8000, 8))
lu = factorize(A)
X = lu.solve(B)
if os.fork() == 0:
    signal.alarm(60)
    os._exit(not (np.array_equal(lu.solve(B), X) and np.array_equal(factorize(A).solve(B), X)))
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize("pole", [0.0, 1 + 2j])
@pytest.mark.parametrize("transposed", [False, True])
def test_full_row_and_column_are_eliminated_last(pole, transposed):
    K, rng = laplacian(60, 60)[0], np.random.default_rng(0)
    row, column = (sp.csr_array(rng.random((1, 3600))) for _ in range(2))
    M = K + sp.eye_array(3600, 1, k=-7) @ row + column.T @ sp.eye_array(1, 3600, k=90)
    M, X = sp.csr_array(M + pole * sp.eye_array(3600)), rng.standard_normal((3600, 3))
    factors = factorize(M)
    assert isinstance(factors, Bordered)
    assert_allclose((M.T if transposed else M) @ factors.solve(X, transposed), X, atol=1e-9)
