"""The low-rank solver: residuals, agreement with the dense solver, and its limits."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import stochbilin as sb
from benchmarks.rail import steel_rail
from benchmarks.residual import relative_residual
from stochbilin._equations.lowrank.lyapunov import LowRankLyapunov

from ..data import shared
from ..large import chain, convection, heat
from ..reference import random_system

LOWRANK, DENSE = {"solver": "lowrank"}, {"solver": "dense"}


def ladder(k):
    """The RC ladder as the stochastic system that γ = 4 makes of it."""
    plant = sb.models.rc_ladder(k)
    return sb.StochasticLTI(plant.A, plant.B / 4, plant.C, N=plant.N[0] / 4)


def in_units(plant, units):
    D, inverse = sp.diags_array(units), sp.diags_array(1 / units)
    A, *N = (D @ M @ inverse for M in (plant.A, *plant.N))
    E = None if plant.E is None else D @ plant.E @ inverse
    return sb.StochasticLTI(A, D @ plant.B, plant.C @ inverse, N=N, E=E)


SMALL = {
    "heat": lambda: heat(14),
    "convection": lambda: convection(12, mass=True),
    "ladder": lambda: ladder(12),
    "chain": lambda: chain(70, damping=0.2),
    "units": lambda: in_units(chain(50, damping=0.2), np.repeat([1e-4, 1e3], 50)),
    "random": lambda: random_system(3, 12, mass=True, sparse=True),
}


@pytest.fixture(scope="module", params=SMALL)
def small(request):
    return SMALL[request.param]()


@pytest.mark.parametrize(
    "build",
    [
        lambda: heat(50),
        lambda: convection(33, speed=20, noise=0.3, mass=True),
        lambda: ladder(35),
        lambda: chain(600, damping=0.15),
    ],
    ids=["heat", "convection", "ladder", "chain"],
)
def test_both_gramians_reach_their_residual(build):
    plant, tol = build(), 1e-7
    A, N, E = plant.A, plant.N, plant.E
    Z = plant.gramian("cf", solver_tol=tol).T
    assert Z.shape[1] < plant.nstates / 3
    assert relative_residual(A, N, plant.B, Z, E) <= tol
    R = plant.gramian("of", solver_tol=tol).T
    if E is not None:
        R, E = sp.linalg.splu(E.tocsc()).solve(R, "T"), E.T.tocsr()
    assert relative_residual(A.T.tocsr(), [M.T.tocsr() for M in N], plant.C.T, R, E) <= tol


def test_trace_of_heat_with_ten_thousand_states():
    eigenvalues = sb.models.stochastic_heat(100).gramian_eigenvalues()
    assert eigenvalues.sum() == pytest.approx(47.690801404, rel=1e-8)


@pytest.mark.parametrize(("n", "trace"), [(1357, 1.085757139e-3), (5177, 4.105148682e-3)])
def test_trace_of_the_rail(n, trace):
    rail = steel_rail(shared(f"rail/ODE_unit_matrices_{n}.mat"))
    Z = rail.gramian("cf").T
    assert np.sum(Z**2) == pytest.approx(trace, rel=1e-8)
    assert n > 2000 or relative_residual(rail.A, rail.N, rail.B, Z, rail.E) <= 1e-10


@pytest.mark.parametrize("name", ["building", "CDplayer", "pde"])
def test_published_hankel_values_of_oscillatory_models(name):
    data = scipy.io.loadmat(shared(f"slicot/{name}.mat"))
    plant = sb.StochasticLTI(data["A"], data["B"], data["C"], N=[])
    published = np.sort(data["hsv"].ravel())[::-1]
    published = published[published > 1e-4 * published[0]]
    found = plant.hankel_singular_values(**LOWRANK)
    assert found[: len(published)] == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("kind", ["c", "o"])
def test_gramians_agree_with_the_dense_solver(small, kind):
    exact = small.gramian(kind, **DENSE)
    assert np.linalg.norm(small.gramian(kind, **LOWRANK) - exact) < 1e-7 * np.linalg.norm(exact)


def test_values_agree_with_the_dense_solver(small):
    for method in (small.gramian_eigenvalues, small.hankel_singular_values):
        assert method(**LOWRANK)[:4] == pytest.approx(method(**DENSE)[:4], rel=1e-5)
    assert small.h2_norm(**LOWRANK) == pytest.approx(small.h2_norm(**DENSE), rel=1e-6)
    z = np.cos(np.arange(small.nstates))
    exact = small.directional_bound(z, **DENSE)
    assert exact * (1 - 1e-9) <= small.directional_bound(z, **LOWRANK) <= exact * 1.0001


@pytest.mark.parametrize(("method", "of"), [("reduce_os", "state"), ("reduce_bt", "output")])
def test_bounds_agree_with_the_dense_solver(small, method, of):
    rom = getattr(small, method)(4, **LOWRANK)
    exact = small.error_bound(rom, of=of, **DENSE)
    assert exact * (1 - 1e-8) <= small.error_bound(rom, of=of, **LOWRANK) <= exact * 1.001
    twin = getattr(small, method)(4, **DENSE)
    assert small.error_bound(twin, of=of, **DENSE) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("order", [5, 25, 60, 80])
@pytest.mark.parametrize("tol", [None, 1e-2])
def test_bound_accounts_for_the_residual(order, tol):
    plant = sb.models.stochastic_heat(20)
    rom = plant.reduce_os(order)
    exact = plant.error_bound(rom)
    assert exact * (1 - 1e-7) <= plant.error_bound(rom, solver_tol=tol, **LOWRANK) <= exact * 1.01


def test_bound_of_a_foreign_model():
    plant = heat(14)
    rom = plant.reduce_bt(3)
    foreign = sb.StochasticLTI(rom.A, rom.B, rom.C, N=rom.N)
    exact = plant.error_bound(rom)
    assert exact * (1 - 1e-8) <= plant.error_bound(foreign, **LOWRANK) <= exact * 1.001


def test_bound_between_two_large_models():
    plant = heat(34)
    doubled = sb.StochasticLTI(plant.A, 2 * plant.B, plant.C, N=plant.N)
    assert plant.error_bound(doubled) == pytest.approx(plant.h2_norm(), rel=1e-4)


def test_high_order_tightens_the_solve():
    plant = sb.models.stochastic_heat(20)
    assert len(plant.gramian_eigenvalues(solver_tol=1e-4, **LOWRANK)) < 60
    rom = plant.reduce_os(60, solver_tol=1e-4, **LOWRANK)
    assert plant.error_bound(rom) == pytest.approx(3.71e-5, rel=0.02)
    with pytest.warns(UserWarning, match="order 300 is more"):
        assert plant.reduce_os(300, **LOWRANK).nstates < 300


def test_reduction_by_tolerance():
    plant = sb.models.stochastic_heat(14)
    order = plant.reduce_os(tol=0.05, **DENSE).nstates
    assert plant.reduce_os(tol=0.05, **LOWRANK).nstates == order


def test_initial_states():
    plant, x0 = sb.models.stochastic_heat(14), np.linspace(0, 1, 196) ** 2
    V, exact = (
        plant.reduce_os(8, initial_states=x0, **how).projection.V for how in (LOWRANK, DENSE)
    )
    assert V @ V.T == pytest.approx(exact @ exact.T, abs=1e-6)


def test_h2_optimal_model():
    paper = sb.models.stochastic_heat(20)
    plant = sb.StochasticLTI(paper.A, paper.B, np.ones(400) / 400, N=paper.N)
    assert plant.error_bound(plant.reduce_h2(4, **LOWRANK)) <= 8.70e-4


def test_best_gamma():
    plant = sb.models.bilinear_heat(9)
    rom = plant.reduce_os(6)
    found, exact = (
        plant.error_bound(rom, [0, 20], 1, gamma="best", **it) for it in (LOWRANK, DENSE)
    )
    assert found == pytest.approx(exact, rel=1e-3)


def test_states_that_the_pattern_cuts_off_may_be_unstable():
    plant = heat(34)
    A, N = sp.block_diag([plant.A, [[3.0]]]).tolil(), sp.block_diag([plant.N[0], [[0.0]]])
    A[0, -1] = 1
    padded = sb.StochasticLTI(A, np.append(plant.B, 0), np.pad(plant.C, [(0, 0), (0, 1)]), N=N)
    assert not padded.is_mean_square_stable(**LOWRANK)
    assert padded.h2_norm(**LOWRANK) == pytest.approx(plant.h2_norm(), rel=1e-8)
    realization = padded.minimal_stable_realization(**LOWRANK)
    assert sp.issparse(realization.A) and (realization.A != plant.A).nnz == 0
    bound = padded.error_bound(padded.reduce_bt(3, **LOWRANK), **LOWRANK)
    assert bound == pytest.approx(plant.error_bound(plant.reduce_bt(3)), rel=1e-4)


def test_slow_mode_with_a_weak_input_is_found():
    rates, B = np.append(1e-7, np.linspace(1, 100, 1999)), np.append(1e-4, np.ones(1999))
    plant = sb.StochasticLTI(-sp.diags_array(rates), B, np.eye(1, 2000), N=[])
    assert plant.h2_norm() == pytest.approx(0.05**0.5, rel=1e-4)


def test_no_input():
    plant = sb.StochasticLTI(heat(34).A, np.zeros(34**2), N=[])
    assert plant.gramian("cf").shape == (0, 34**2)
    with pytest.warns(UserWarning, match="0 reachable states"):
        assert plant.error_bound(plant.reduce_os(3)) == 0


def test_results_repeat_exactly():
    assert np.array_equal(heat(34).gramian("cf"), heat(34).gramian("cf"))


def test_missed_tolerance_raises():
    with pytest.raises(sb.ConvergenceError, match="reached a relative residual"):
        heat(20).gramian("cf", solver_tol=1e-25, **LOWRANK)


def test_what_needs_dense_matrices_is_refused_by_name():
    plant = sb.models.stochastic_heat(72)
    refusals = {
        "type='cf'": plant.gramian,
        "reduce_os": lambda: plant.reduce_bt(5),
        "solver='lowrank'": lambda: plant.h2_norm(**DENSE),
        "limited to 2000": lambda: plant.gramian("cf", horizon=1, **DENSE),
        "limited to 5000": lambda: plant.error_decomposition(plant.reduce_os(2)),
    }
    for words, call in refusals.items():
        with pytest.raises(ValueError, match=words) as caught:
            call()
        assert isinstance(caught.value, sb.StochbilinError)


def test_gramian_of_full_rank_is_refused():
    n = 5200
    cycle = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    plant = sb.StochasticLTI(
        -0.5 * sp.eye_array(n), np.eye(n, 40)[np.arange(n) * 131 % n], N=0.999 * cycle
    )
    with pytest.raises(sb.ConvergenceError, match="not of low rank"):
        plant.gramian("cf")


def test_sparse_dense_sylvester_equation():
    plant, small = convection(40, noise=0.3), random_system(0, 4, noises=2)
    Q = plant.B @ np.arange(8.0).reshape(2, 4)
    X = sb.solve_sylvester(plant.A, plant.N, small.A, small.N, Q, solver_tol=1e-10)
    noise = sum(N @ X @ M.T for N, M in zip(plant.N, small.N, strict=True))
    assert np.linalg.norm(plant.A @ X + X @ small.A.T + noise + Q) <= 1e-10 * np.linalg.norm(Q)


@pytest.mark.parametrize("symmetric", [False, True])
def test_equations_in_very_different_units(symmetric):
    plant = heat(10)
    D = sp.diags_array(np.tile(np.repeat([1, 1e-6], 5), 10))
    K = D if symmetric else sp.eye_array(100)
    A, N = D @ plant.A @ K, D @ plant.N[0] @ K
    scaled = sb.StochasticLTI(A, D @ plant.B, plant.C @ K, N=N, E=D @ K)
    values = scaled.hankel_singular_values(**LOWRANK)[:4]
    assert values == pytest.approx(plant.hankel_singular_values()[:4], rel=1e-6)
    exact = plant.error_bound(plant.reduce_bt(4))
    assert scaled.error_bound(scaled.reduce_bt(4, **LOWRANK), **LOWRANK) == pytest.approx(
        exact, rel=1e-3
    )


def test_bound_counts_a_lightly_damped_mode_with_a_weak_input():
    """The mode's energy b²/2d is too small for the Gramian's residual to show it."""
    smooth, damping, weight = sb.models.stochastic_heat(20), 1e-4, 1e-3
    A = sp.block_diag([smooth.A, [[-damping, 3000], [-3000, -damping]]])
    N = sp.block_diag([smooth.N[0], np.zeros((2, 2))])
    plant, rom = sb.StochasticLTI(A, np.append(smooth.B, [weight, 0]), N=N), smooth.reduce_os(25)
    rom = sb.StochasticLTI(rom.A, rom.B, np.pad(rom.C, [(0, 2), (0, 0)]), N=rom.N)
    exact = np.hypot(5.46136542e-3, weight / np.sqrt(2 * damping))
    assert exact * (1 - 1e-6) <= plant.error_bound(rom, solver_tol=1e-2, **LOWRANK) < 1.1 * exact


def test_no_solve_is_repeated(monkeypatch):
    solves, solve = [], LowRankLyapunov.solve
    monkeypatch.setattr(LowRankLyapunov, "solve", lambda *it: solves.append(0) or solve(*it))
    plant = SMALL["units"]()
    plant.hankel_singular_values(**LOWRANK), plant.gramian("of", **LOWRANK)
    for _ in range(2):
        with pytest.raises(sb.ConvergenceError, match="not 1e-25"):
            plant.h2_norm(solver_tol=1e-25, **LOWRANK)
    assert len(solves) == 3
