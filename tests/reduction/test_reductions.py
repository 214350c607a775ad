"""The three methods of reduction, their options, and chains of them."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb
from stochbilin._reduction import h2_optimal as h2

from .. import precise
from .. import reference as ref

METHODS = ["reduce_os", "reduce_bt", "reduce_h2"]
both_methods = pytest.mark.parametrize("method", METHODS[:2])


@pytest.fixture(scope="module")
def system():
    system = ref.random_system(1, 8, mass=True, covariance=True, sparse=True)
    return ref.rebuilt(system, D=np.ones((3, 2)), name="plant", inputs=["a", "b"])


@pytest.mark.parametrize("method", METHODS)
def test_reduced_model_is_the_projection(system, method):
    rom = getattr(system, method)(4)
    (A, B, C, N), (V, W) = ref.plain(system), (rom.projection.V, rom.projection.W)
    assert_allclose(W.T @ V, np.eye(4), atol=1e-13)
    projected = W.T @ A @ V, W.T @ B, C @ V, W.T @ N @ V
    for found, expected in zip(ref.plain(rom), projected, strict=True):
        assert ref.distance(found, expected) < 1e-12
    assert (type(rom), rom.name, rom.input_labels, rom.E) == (
        type(system),
        "plant",
        ["a", "b"],
        None,
    )
    assert np.array_equal(rom.D, system.D)
    assert np.array_equal(rom.covariance, system.covariance)
    assert rom.is_mean_square_stable()


def test_one_sided_basis_holds_the_leading_eigenvectors(system):
    rom, P = system.reduce_os(4), ref.gramian(system)
    V, values = rom.projection.V, np.linalg.eigvalsh(P)[::-1]
    assert np.array_equal(V, rom.projection.W)
    assert ref.distance(P @ V, V * values[:4]) < 1e-11
    assert np.trace(rom.gramian()) <= values[:4].sum()
    assert system.error_bound(rom, of="state") ** 2 >= values[4:].sum()


def test_balanced_bases_balance_the_gramians(system):
    projection, values = system.reduce_bt(4).projection, np.diag(ref.hankel_values(system)[:4])
    assert ref.distance(projection.W.T @ ref.gramian(system) @ projection.W, values) < 1e-10
    assert ref.distance(projection.V.T @ ref.gramian(system, "o") @ projection.V, values) < 1e-10


def test_balanced_truncation_without_noise_is_balred():
    system = ref.random_system(2, 8, noises=0)
    ours, theirs = system.reduce_bt(3).to_statespace(), ct.balred(system.to_statespace(), 3)
    assert_allclose(ours(1j), theirs(1j), rtol=1e-9)


@pytest.mark.parametrize("spread", [1e7, 1e15])
@pytest.mark.parametrize("noises", [0, 2])
def test_uneven_units_do_not_pass_for_a_marginal_model(spread, noises):
    units = np.geomspace(1, spread, 5)[[2, 0, 4, 1, 3]]
    system = ref.transformed(ref.random_system(3, 5, noises=noises), np.diag(units))
    rom = system.reduce_os(3)
    V = rom.projection.V
    assert_allclose(rom.A, V.T @ system.A @ V, rtol=1e-9)
    assert 1 <= system.error_bound(rom) / precise.error_factor(system, rom) < 1 + 1e-6


def test_units_of_the_equations_do_not_matter(system):
    rows = np.diag(np.geomspace(1e-8, 1e8, 8))
    A, B, E, *N = (rows @ M for M in (system.A, system.B, system.E, *system.N))
    scaled = ref.rebuilt(system, A=A, B=B, E=E, N=N)
    assert ref.distance(scaled.reduce_os(4).A, system.reduce_os(4).A) < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_list_of_orders(method):
    reduce = getattr(sb.models.stochastic_heat(3), method)
    roms = reduce(np.array([4, 2]))
    assert [rom.nstates for rom in roms] == [4, 2]
    assert np.array_equal(roms[1].A, reduce(2).A)
    assert reduce([]) == []


@both_methods
@pytest.mark.parametrize("options", [{}, {"outputs": None}, {"outputs": None, "bilinear": True}])
def test_tol_gives_the_smallest_order(method, options):
    system = ref.random_system(4, 6, **options)
    gamma = 3 if "bilinear" in options else None
    reduce = getattr(system, method)
    bounds = np.array([system.error_bound(rom) for rom in reduce(range(1, 7), gamma=gamma)])
    for tol in (*bounds[[1, 3]], bounds[3] * (1 - 1e-9), 1e9):
        assert reduce(tol=tol, gamma=gamma).nstates == 1 + np.argmax(bounds <= tol)


@both_methods
def test_tol_out_of_reach(system, method):
    with pytest.raises(sb.ConvergenceError, match=r"No order reaches tol=1e-20.*at order 8"):
        getattr(system, method)(tol=1e-20)


def test_chain_of_reductions(system):
    first = system.reduce_bt(6)
    second = first.reduce_os(3)
    last = second.minimal_stable_realization()
    V, W = last.projection.V, last.projection.W
    assert ref.distance(last.A, W.T @ ref.plain(system).A @ V) < 1e-12
    for parent, basis in ((system, V), (first, first.projection.W.T @ V)):
        truth = ref.error_factor(parent, last, V=basis)
        assert parent.error_bound(last, of="state") == approx(truth, rel=1e-9)
    with pytest.raises(ValueError, match="not reduced from this system"):
        system.reduce_os(6).error_bound(last, of="state")


def test_lift_and_restrict(system):
    projection, x = system.reduce_bt(3).projection, np.arange(24.0).reshape(3, 2, 4)
    assert_allclose(projection.lift(x)[:, 1, 2], projection.V @ x[:, 1, 2])
    assert_allclose(projection.restrict(projection.lift(x)), x, atol=1e-12)


@both_methods
@pytest.mark.parametrize("horizon", [None, 5.0])
def test_initial_states_that_no_input_reaches(method, horizon):
    system = sb.StochasticLTI(-np.diag([1, 2, 3]), [1, 0, 0], N=np.eye(3) / 2, E=np.diag([1, 2, 1]))
    start = np.array([0, 1e-9, 0])
    projection = getattr(system, method)(2, initial_states=start, horizon=horizon).projection
    assert ref.distance(projection.lift(projection.restrict(start)), start) < 1e-12


def test_initial_states_weigh_as_much_as_the_inputs(system):
    X0 = np.random.default_rng(0).standard_normal((8, 2))
    model = ref.plain(system)
    extra = X0 / np.linalg.norm(X0, axis=0) * np.linalg.norm(model.B) / np.sqrt(2)
    U = np.linalg.eigh(ref.gramian(model._replace(B=np.hstack([model.B, extra]))))[1][:, -4:]
    rom = system.reduce_os(4, initial_states=X0 * [1e-6, 1e6])
    assert ref.distance(rom.projection.V @ rom.projection.V.T, U @ U.T) < 1e-10
    assert rom.ninputs == 2
    assert system.error_bound(rom) == approx(ref.error_factor(system, rom), rel=1e-9)


def test_initial_states_without_an_input():
    heat = ref.rebuilt(sb.models.stochastic_heat(5), B=np.zeros(25))
    projection = heat.reduce_os(8, initial_states=np.ones(25)).projection
    assert_allclose(projection.lift(projection.restrict(np.ones(25))), 1, rtol=1e-2)


def test_h2_on_the_heat_model():
    heat = ref.rebuilt(sb.models.stochastic_heat(20), C=np.ones(400) / 400, D=None)
    assert heat.error_bound(heat.reduce_bt(4)) == approx(9.253e-4, abs=5e-8)
    assert heat.error_bound(heat.reduce_h2(4)) <= 8.70e-4


def test_h2_model_is_stationary(system):
    def gradient(rom):
        """Return the derivative of ℰ²/2 by Â, relative to its two terms."""
        full, small = ref.plain(system), ref.plain(rom)
        cross = ref.cross_gramian(full.dual(), small.dual()).T @ ref.cross_gramian(full, small)
        return ref.distance(ref.gramian(small, "o") @ ref.gramian(small), cross)

    assert gradient(system.reduce_h2(3)) < 1e-5
    assert gradient(system.reduce_bt(3)) > 1e-3


@pytest.mark.parametrize(
    "options",
    [{"noises": 0}, {"bilinear": True}, {"outputs": None}],  # undamped, the first one circles
    ids=str,
)
def test_h2_is_never_worse_than_balanced_truncation(options):
    system = ref.random_system(2, 8, **options)
    rom = system.reduce_h2(2)
    assert rom.is_mean_square_stable()
    assert system.error_bound(rom) <= system.error_bound(system.reduce_bt(2))


def test_h2_warns_if_it_does_not_settle(system, monkeypatch):
    monkeypatch.setattr(h2, "_STEPS", 2)
    with pytest.warns(UserWarning, match="did not settle"):
        rom = system.reduce_h2(3)
    assert system.error_bound(rom) < system.error_bound(system.reduce_bt(3))
