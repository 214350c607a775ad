"""Simulation of bilinear systems, by SciPy and by the sparse stiff stepper."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import stochbilin as sb
from benchmarks.rail import steel_rail

from ..data import shared
from ..reference import orthogonal, random_system

each_method = pytest.mark.parametrize("method", ["auto", "esdirk"])


@pytest.mark.parametrize("method", ["auto", "esdirk", "BDF", "LSODA", "DOP853"])
@pytest.mark.parametrize("sparse", [False, True])
def test_agreement_with_a_plain_integration(method, sparse):
    plant, t = random_system(0, 5, bilinear=True, mass=True, sparse=sparse), [1, 1.2, 2, 3.5]
    twin = random_system(0, 5, bilinear=True, mass=True)

    def u(t):
        return np.array([np.sin(3 * t), 0.5])

    def slope(t, x):
        return np.linalg.solve(twin.E, twin.A @ x + twin.B @ u(t) + u(t) @ (np.array(twin.N) @ x))

    exact = solve_ivp(slope, t[::3], np.arange(5), "DOP853", t, rtol=1e-12, atol=1e-13).y
    response = plant.simulate(t, u, np.arange(5), method=method)
    assert response.states == pytest.approx(exact, abs=2e-6)
    assert response.outputs == pytest.approx(twin.C @ exact, abs=1e-5)


@each_method
@pytest.mark.parametrize("sampled", [True, False])
def test_pulse_between_adaptive_steps(method, sampled):
    t = np.linspace(0, 10, 1001)

    def pulse(t):
        return 1.0 * (t >= 5) * (t <= 5.2)

    plant = sb.BilinearSystem(-1, 1, N=0.5)
    y = plant.simulate(t, pulse(t) if sampled else pulse, method=method).outputs
    assert y.max() == pytest.approx(2 - 2 * np.exp(-0.1), rel=0.05 if sampled else 1e-5)


@each_method
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_tolerance_follows_the_units(method, unit):
    t = np.array([0, 0.1, 1, 4])
    y = sb.BilinearSystem(-1e3, unit, N=500).simulate(t / 1e3, 1, method=method).outputs
    assert y * 1e3 / unit == pytest.approx(2 - 2 * np.exp(-t / 2), rel=1e-6)


@each_method
def test_overflow_raises(method):
    with pytest.raises(sb.ConvergenceError):
        sb.BilinearSystem(-1, 1, N=10).simulate([0, 100], 1, 1e290, method=method)


def test_stepper_agrees_with_scipy_on_a_stiff_model():
    heat, t = sb.models.bilinear_heat(8), np.linspace(0, 1, 21)
    ours, scipys = (
        heat.simulate(t, 5 * np.sin(10 * t), method=m).states for m in ("esdirk", "Radau")
    )
    assert ours == pytest.approx(scipys, abs=1e-7 * float(abs(scipys).max()))


def test_large_model_reaches_its_steady_state():
    heat = sb.models.bilinear_heat(50)
    x = heat.simulate([0, 100], 0.5, rtol=1e-5).states[:, 1]
    assert abs(heat.A @ x + 0.5 * (heat.B[:, 0] + heat.N[0] @ x)).max() < 1e-4


def test_papers_bilinear_errors():
    heat, t = sb.models.bilinear_heat(20), np.r_[np.linspace(0, 1, 101), 10]  # fine at the peak
    errors = heat.simulate_error(
        [heat.reduce_os(25), heat.reduce_bt(25)],
        t,
        lambda t: np.exp(-t / 2) * np.sin(10 * t),
        rtol=1e-6,
    )
    assert [error.mean.max() for error in errors] == pytest.approx([2.519e-4, 1.398e-4], rel=2e-3)
    assert [error.bound for error in errors] == pytest.approx([4.949e-3, 5.104e-3], rel=2e-4)
    assert not errors[0].stderr.any()


def test_state_error_of_the_rail():
    rail = steel_rail(shared("rail/ODE_unit_matrices_371.mat"))
    t = np.linspace(0, 4500, 451)
    error = rail.simulate_error(rail.reduce_os(20), t, 1, of="state", gamma=4 * 4.50081e-4)
    assert error.mean.max() == pytest.approx(4.428e-4, rel=1e-3)
    assert error.bound == pytest.approx(0.211, rel=5e-3)


def test_ladder_follows_the_nonlinear_circuit():
    G, t = np.eye(6, k=-1) - np.diag([-1, 1, 1, 1, 1, 1]), np.linspace(0, 2, 101)

    def circuit(t, v):
        return -G.T @ (np.expm1(40 * G @ v) + G @ v) + np.eye(6)[0] * 0.05 * np.exp(-t)

    exact = solve_ivp(circuit, [0, 2], np.zeros(6), "Radau", t, rtol=1e-10, atol=1e-14).y[0]
    y = sb.models.rc_ladder(6).simulate(t, lambda t: 0.05 * np.exp(-t)).outputs
    assert abs(y - exact).max() < 1e-4 * abs(exact).max()


@pytest.mark.parametrize("seed", range(2))
def test_error_stays_under_each_bound(seed):
    plant, t = random_system(seed, 6, bilinear=True, coupling=2), np.linspace(0, 1, 11)
    u = 0.5 * np.array([np.cos(3 * t), np.exp(-t)])
    for rom in plant.reduce_bt(3, gamma="auto"), plant.reduce_os(3, horizon=1):
        default, best = (plant.simulate_error(rom, t, u, gamma=gamma) for gamma in (None, "best"))
        assert best.mean.max() < best.bound <= default.bound


def test_initial_states_make_a_cooling_problem_reduce():
    heat, t, x0 = sb.models.bilinear_heat(10), np.linspace(0, 0.2, 11), np.linspace(0, 1, 100)
    roms = [heat.reduce_os(12), heat.reduce_os(12, initial_states=x0)]
    plain, aware = heat.simulate_error(roms, t, 0, x0)
    assert aware.mean.max() < plain.mean.max() / 10
    assert aware.bound is None


@each_method
def test_small_states_beside_large_ones(method):
    A, rate = [[-1, 0, 0], [0, -1, 30], [0, -30, -1]], -0.5 + 30j
    plant = sb.BilinearSystem(A, [1e9, 1, 0], [0, 1, 0], N=0.5 * np.eye(3))
    y = plant.simulate([0, 0.3], 1, method=method).outputs
    assert y[1] == pytest.approx((np.expm1(0.3 * rate) / rate).real, rel=1e-6)


@each_method
def test_state_that_holds_only_rounding_errors(method):
    """The last one filters the difference between a system and the same in another basis."""
    first, T = random_system(0, 6, inputs=1, outputs=1, bilinear=True), orthogonal(0, 6)
    A, N = (block_diag(M, T @ M @ T.T, -1) for M in (first.A, first.N[0]))
    A[-1, :-1] = np.hstack([first.C, -first.C @ T.T])
    plant = sb.BilinearSystem(A, np.vstack([first.B, T @ first.B, 0]), N=N)
    assert abs(plant.simulate([0, 5], 1, method=method).states[-1]).max() < 1e-12


@pytest.mark.parametrize("method", ["auto", "esdirk", "RK45", "BDF"])
def test_pulse_between_all_times_and_panels(method):
    def pulse(t):
        return 100.0 * (3.3011 < t < 3.3021)

    y = sb.BilinearSystem(-1, 1, N=[]).simulate([0, 4, 8], pulse, method=method).outputs
    assert y[1] == pytest.approx(100 * (np.exp(3.3021 - 4) - np.exp(3.3011 - 4)), rel=1e-5)
