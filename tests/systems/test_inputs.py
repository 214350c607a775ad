"""Inputs that break tools of this kind: each must give the right result or a clear refusal."""

from contextlib import contextmanager
from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb

from .. import reference as ref

SOLVERS = ["dense", "slycot", "lowrank"]
each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_storage = pytest.mark.parametrize("stored", [np.array, sp.csr_array])
each_class = pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])


@contextmanager
def refused(name):
    with pytest.raises(sb.StochbilinError, match=rf"\b{name}\b") as caught:
        yield
    assert isinstance(caught.value, ValueError)


@each_solver
@each_storage
def test_no_transpose_is_missing(solver, stored):
    A, N = stored([[-1, 1], [0, -2]]), stored([[0, 1], [0, 0]])
    system = sb.StochasticLTI(A, [0, 1], [1, 0], N=N)
    assert_allclose(24 * system.gramian("c", solver=solver), [[5, 2], [2, 6]], rtol=1e-10)
    assert_allclose(24 * system.gramian("o", solver=solver), [[12, 4], [4, 5]], rtol=1e-10)


@each_solver
def test_state_reached_only_through_the_noise(solver):
    system = sb.StochasticLTI(np.diag([-1, -2]), [1, 0], N=[[0, 0], [1, 0]])
    assert_allclose(system.gramian(solver=solver), np.diag([1 / 2, 1 / 8]), atol=1e-12)
    assert system.minimal_stable_realization(solver=solver).nstates == 2


@each_solver
def test_hurwitz_but_not_mean_square_stable(solver):
    with pytest.raises(sb.NotStableError, match=r"abscissa 0\.25"):
        sb.StochasticLTI(-1, 1, N=1.5).gramian(solver=solver)
    assert sb.StochasticLTI(-1, 1, N=1.4).gramian(solver=solver).item() == approx(25, rel=1e-10)


@each_solver
def test_eigenvalues_on_the_axis(solver):
    with pytest.raises(sb.NotStableError):
        sb.StochasticLTI([[0, 1], [-1, 0]], [1, 1], N=[]).gramian(solver=solver)


@each_solver
def test_states_in_very_different_units(solver):
    system = sb.StochasticLTI([[-1, 2e6], [-3e-6, -1]], [1e6, 1], [1e-6, 1], N=[])
    values = system.hankel_singular_values(solver=solver)
    assert_allclose(values, [0.50951783, 0.43808926], atol=5e-9, rtol=0)


@each_solver
@pytest.mark.parametrize("speed", [1e-9, 1e9])
@pytest.mark.parametrize("coupling", [0.9, 1.1])
def test_time_in_other_units(solver, speed, coupling):
    system = ref.random_system(1, 4, coupling=coupling)
    scaled = ref.rebuilt(system, A=speed * system.A, N=np.sqrt(speed) * np.array(system.N))
    assert scaled.is_mean_square_stable(solver=solver) == (coupling < 1)
    assert scaled.spectral_abscissa(solver=solver) / speed == approx(ref.abscissa(system))
    if coupling < 1:
        assert ref.distance(speed * scaled.gramian(solver=solver), ref.gramian(system)) < 1e-9
    else:
        with pytest.raises(sb.NotStableError):
            scaled.gramian(solver=solver)


@each_solver
@each_storage
def test_integer_storage(solver, stored):
    system = sb.StochasticLTI(-np.eye(2, dtype=int), stored(np.uint8([[16], [1]])), N=[])
    assert_allclose(system.gramian(solver=solver), [[128, 8], [8, 0.5]], rtol=1e-10)


@each_solver
@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt", "reduce_h2"])
def test_order_above_the_rank(solver, method):
    system = sb.StochasticLTI(-np.diag([1, 2, 3]), [1, 0, 0], np.ones(3), N=[])
    with pytest.warns(UserWarning, match="order 2 .* 1 reachable"):
        rom = getattr(system, method)(2, solver=solver)
    assert_allclose(rom.A, [[-1]])


@each_solver
@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt", "reduce_h2"])
def test_nothing_reachable(solver, method):
    system = sb.StochasticLTI(-np.eye(2), [0, 0], N=np.eye(2))
    assert not system.gramian(solver=solver).any()
    with pytest.warns(UserWarning, match="0 reachable"):
        rom = getattr(system, method)(1, solver=solver)
    assert rom.nstates == system.error_bound(rom, solver=solver) == 0


@each_solver
def test_rounded_gramian_is_indefinite(solver):
    system = sb.StochasticLTI(-np.diag(np.arange(1, 11)), np.ones(10), np.ones(10), N=[])
    values = system.hankel_singular_values(solver=solver)
    assert values.dtype == float
    assert np.all(np.diff(values) <= 0)
    assert values[-1] >= 0
    assert values[0] == approx(1.28766, abs=5e-6)


@each_solver
@pytest.mark.parametrize("noises", [0, 1])
def test_nothing_is_overwritten(solver, noises):
    model = ref.random_system(2, 5, inputs=5, outputs=5, noises=noises, mass=True)
    given = [np.asfortranarray(M) for M in (model.A, model.B, model.C, model.E, *model.N)]
    A, B, C, E, *N = given
    start, copies = np.ones((2, 5)).T, [M.copy() for M in given]
    system = sb.StochasticLTI(A, B, C, E=E, N=N)
    system.error_bound(system.reduce_bt(2, initial_states=start, solver=solver), solver=solver)
    sb.solve_lyapunov(A, N, B, E)
    sb.solve_sylvester(A.T, N, A, N, C)
    owned = system.A, system.B, system.C, system.E, *system.N
    for M, own, copy in zip(given, owned, copies, strict=True):
        assert M.flags.writeable
        assert np.array_equal(M, copy)
        assert np.array_equal(own, copy)
    assert np.all(start == 1)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_matrix])
def test_repeated_sparse_entries_are_summed_in_a_copy(layout):
    B = layout((np.uint8([200, 100]), [0, 0], [0, 2]), shape=(1, 1))
    assert sb.StochasticLTI(-1, B, N=[]).B[0, 0] == 300
    assert sb.StochasticLTI(-1, B.tocoo(), N=[]).B[0, 0] == 300
    assert B.data.tolist() == [200, 100]


def test_exact_and_short_number_types():
    system = sb.StochasticLTI([[Fraction(-1, 2)]], np.float16(300), [[True]], N=[])
    assert system.reduce_os(np.float32(1)).gramian(horizon=np.float32("inf")) == approx(9e4)


@each_class
def test_discrete_time(cls):
    discrete = ct.ss(-0.5, 1, 1, 0, dt=1)
    with refused("dt"):
        cls.from_statespace(discrete, N=0)
    with refused("rom .* dt"):
        cls(-1, 1, N=0).error_bound(discrete)


def test_function_that_vanishes_on_the_grid():
    system, rom = sb.StochasticLTI(-1, 1, N=1), sb.StochasticLTI(-2, 1, N=1)
    bound = system.error_bound(rom, np.arange(11), lambda t: np.sin(np.pi * t))
    assert bound / system.error_bound(rom) == approx(np.sqrt(5), rel=1e-8)


def test_stratonovich_drift():
    assert sb.StochasticLTI.from_stratonovich(-1, 1, N=1).spectral_abscissa() == 0  # E x² = 1
    system = ref.random_system(3, 4, mass=True, covariance=True, sparse=True)
    names = "A", "B", "N", "E", "covariance"
    ito = sb.StochasticLTI.from_stratonovich(**{name: getattr(system, name) for name in names})
    A, _, _, N = ref.plain(system)
    assert ref.distance(ref.plain(ito).A, A + sum(M @ M for M in N) / 2) < 1e-13


@pytest.mark.parametrize(
    "K", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], -np.eye(2), [[0, 1e-9], [1e-9, 1]], [1, 1]], ids=str
)
def test_invalid_covariance(K):
    with refused("covariance"):
        sb.StochasticLTI(-1, 1, N=[0.5, 0.5], covariance=K)


@pytest.mark.parametrize("corner", [1, np.nextafter(1, 2)])
def test_singular_covariance(corner):
    system = sb.StochasticLTI(-1, 1, N=[0.5, 0.5], covariance=[[1, corner], [1, 1]])
    assert system.gramian() == approx(1)


def spoiled(good):
    """Yield every kind of bad value in place of this array."""
    good = np.array(good, float)
    for entry in (np.nan, np.inf, 1j, "1", None, 10**400):
        bad = good.astype(object)
        bad.flat[-1] = entry
        yield bad.tolist()
    yield good + 0j
    yield np.ma.masked_greater_equal(good, good.max())
    yield list(np.ma.masked_greater_equal(good, good.max()))
    yield [[1, 2], [3]]
    yield np.ones((5, 7))
    yield np.ones((3, 3, 3, 3))
    yield "text"
    yield object()
    if good.ndim == 2:
        yield sp.csr_array(good * 1j)
        yield sp.csr_array(good * np.nan)


I = np.eye(2)
GOOD = {"A": -I, "B": [[1], [1]], "C": I, "D": [[1], [1]], "N": I, "E": I}


@each_class
@pytest.mark.parametrize("name", GOOD)
def test_bad_matrices(cls, name):
    for bad in spoiled(GOOD[name]):
        with refused(name):
            cls(**GOOD | {name: bad})


@pytest.mark.parametrize("name", ["A", "N", "Q", "E", "A2", "N2"])
def test_bad_matrices_of_equations(name):
    for solve, more in ((sb.solve_lyapunov, {"E": I}), (sb.solve_sylvester, {"A2": -I, "N2": I})):
        good = {"A": -I, "N": I, "Q": I} | more
        for bad in spoiled(good[name]) if name in good else ():
            with refused(name):
                solve(**good | {name: bad})


ARRAYS = {  # a good value, and a call that takes it
    "covariance": ([[1]], lambda s, value: sb.StochasticLTI(**GOOD, covariance=value)),
    "initial_states": (I, lambda s, value: s.reduce_os(1, initial_states=value)),
    "z": ([1, 2], lambda s, value: s.directional_bound(value)),
    "timepts": ([0, 1], lambda s, value: s.error_bound(s, value, 1)),
    "inputs": ([0, 1], lambda s, value: s.error_bound(s, [0, 1], value)),
    "x": ([1, 2], lambda s, value: s.reduce_os(1).projection.restrict(value)),
    "x0": ([1, 2], lambda s, value: s.linearize(value)),
    "u0": ([1], lambda s, value: s.linearize(0, value)),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_bad_arrays(name):
    system, (good, call) = sb.BilinearSystem(**GOOD), ARRAYS[name]
    call(system, good)
    for bad in spoiled(good):
        with refused(name):
            call(system, bad)


NOT_POSITIVE = [0, -1, np.nan, -np.inf, 1j, "1", True, [1], np.ones(2), 10**400]
NOT_A_WORD = ["other", 1, None, ["c"], np.ones(2)]
SETTINGS = {
    "solver": NOT_A_WORD,
    "solver_tol": [*NOT_POSITIVE, 1, np.inf],
    "gamma": [*NOT_POSITIVE, np.inf, 1e200, 1e-200],
    "horizon": [*NOT_POSITIVE, 1e300],
    "tol": [*NOT_POSITIVE, np.inf],
    "order": [0, -1, 1.5, np.nan, np.inf, 1j, "1", b"1", True, [1, 0], [[1]], {1: 1}, None],
    "type": NOT_A_WORD,
    "of": NOT_A_WORD,
    "rom": [None, 1, I, ct.tf(1, [1, 1]), sb.StochasticLTI(**GOOD)],
}
SOLVING = "solver solver_tol gamma"
METHODS = {
    "is_mean_square_stable": "solver gamma",
    "spectral_abscissa": "solver gamma",
    "critical_gamma": "solver",
    "gramian": f"{SOLVING} horizon type",
    "gramian_eigenvalues": SOLVING,
    "hankel_singular_values": SOLVING,
    "h2_norm": SOLVING,
    "reduce_os": f"{SOLVING} horizon order tol",
    "reduce_bt": f"{SOLVING} horizon order tol",
    "reduce_h2": f"{SOLVING} order",
    "minimal_stable_realization": SOLVING,
    "error_bound": f"{SOLVING} horizon of rom",
    "error_decomposition": f"{SOLVING} rom",
    "directional_bound": SOLVING,
}


@pytest.mark.parametrize("method", METHODS)
def test_bad_settings(method):
    system = sb.BilinearSystem(**GOOD)
    needed = {
        "reduce": {"order": 1},
        "error": {"rom": system.reduce_os(1)},
        "directional": {"z": I[0]},
    }
    for name in METHODS[method].split():
        good = {} if name == "tol" else needed.get(method.split("_")[0], {})
        for bad in SETTINGS[name]:
            with refused(name):
                getattr(system, method)(**good | {name: bad})


def test_bad_settings_of_equations():
    for name in ("solver", "solver_tol"):
        for bad in SETTINGS[name]:
            with refused(name):
                sb.solve_lyapunov(-1, 1, 1, **{name: bad})
    with refused("solver_tol"):
        sb.solve_sylvester(-1, 1, -1, 1, 1, solver_tol=0)
    with refused("N2"):
        sb.solve_sylvester(-1, [1, 1], -1, [1], 1)


@pytest.mark.parametrize("model", sb.models.__all__)
@pytest.mark.parametrize("k", [0, -1, 2.5, "3", None, True, 10**9, 10**400])
def test_bad_grid_size(model, k):
    with refused("k"):
        getattr(sb.models, model)(k)


def test_arguments_that_do_not_go_together():
    system = sb.StochasticLTI(**GOOD)
    with refused("tol"):
        system.reduce_os(1, tol=1)
    with refused("inputs"):
        system.error_bound(system, [0, 1])
    for gamma in (2, "auto", "best"):
        with refused("gamma"):
            system.error_bound(system, [0, 1], 1, gamma=gamma)
    for changes in ({"B": I, "D": 0}, {"C": [1, 1], "D": 0}):
        with refused("rom"):
            system.error_bound(sb.StochasticLTI(**GOOD | changes))
    with refused("noises"):
        system.error_bound(sb.StochasticLTI(**GOOD | {"N": [I, I]}))
    with refused("covariance"):
        system.error_bound(sb.StochasticLTI(**GOOD, covariance=0.5))


@pytest.mark.parametrize("timepts", [[], [0], 1, [0, 0], [1, 0], [[0, 1]]], ids=str)
def test_bad_time_grid(timepts):
    with refused("timepts"):
        sb.StochasticLTI(-1, 1, N=1).directional_bound(1, timepts, 1)


@each_storage
@pytest.mark.parametrize(
    "E", [[[1, 0], [0, 0]], [[1, 1], [1, 1]], [[0.1, 0.3], [0.7, 2.1]]], ids=str
)
def test_singular_mass_matrix(stored, E):
    with refused("E is singular"):
        sb.StochasticLTI(**GOOD | {"E": stored(E)})


@pytest.mark.parametrize("name", ["A", "B", "C", "E", "z"])
@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_sizes_whose_squares_are_out_of_range(name, size):
    good = GOOD | {"z": [1, 1]}
    good[name] = size * np.array(good[name])
    z = good.pop("z")
    with refused(name):
        sb.StochasticLTI(**good).directional_bound(z)


@pytest.mark.parametrize("size", [1e-49, 1e49])
def test_sizes_at_the_edge_of_the_range(size):
    system = sb.StochasticLTI(-1 / size, size, size, N=[], E=1 / size)
    assert system.error_bound(ref.rebuilt(system, B=0)) / size**3 == approx(np.sqrt(0.5))


@pytest.mark.parametrize("name", ["inputs", "outputs", "states"])
@pytest.mark.parametrize(
    "labels", ["a", ["a", "a"], [1, 2], 3, 2.0, {"a", "b"}, {"a": 1, "b": 0}, {1: 0, 2: 1}]
)
def test_bad_labels(name, labels):
    with refused(name):
        sb.StochasticLTI(-I, I, N=[], **{name: labels})


@pytest.mark.parametrize("N", [I, [I, I, I], {2: I}, {"c": I}, {True: I}, {0: I, "a": I}])
def test_bilinear_needs_one_matrix_per_input(N):
    with refused("N"):
        sb.BilinearSystem(-I, I, N=N, inputs=["a", "b"])
