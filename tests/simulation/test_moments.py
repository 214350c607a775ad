"""Exact moments, and the stiff stepper behind them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochbilin as sb
from stochbilin._simulation import esdirk

from ..reference import random_system


def test_order_conditions_of_the_tableau():
    A = esdirk.DIAGONAL * np.diag([0.0, 1, 1, 1, 1, 1])
    for i, row in enumerate(esdirk.ROWS, 1):
        A[i, :i] = row
    c = np.array(esdirk.NODES)
    trees = np.array([c**0, c, c**2, A @ c, c**3, c * (A @ c), A @ c**2, A @ A @ c])
    wanted = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert A.sum(axis=1) == pytest.approx(c, abs=1e-14)
    assert trees @ A[-1] == pytest.approx(wanted, abs=1e-14)
    assert trees[:4] @ esdirk.EMBEDDED == pytest.approx(wanted[:4], abs=1e-14)


def test_agreement_with_the_equation_for_the_second_moment():
    plant, t = random_system(0, 4, mass=True, covariance=True), [0.2, 0.3, 1, 2.5]
    A, B, *N = (np.linalg.solve(plant.E, M) for M in (plant.A, plant.B, *plant.N))

    def u(t):
        return np.array([np.sin(5 * t), 1])

    def slope(t, y):
        mean, M = y[:4], y[4:].reshape(4, 4)
        half = A @ M + np.outer(B @ u(t), mean)
        noise = np.einsum("ij,iab,bc,jdc->ad", plant.covariance, N, M, N)
        return np.append(A @ mean + B @ u(t), half + half.T + noise)

    x0 = np.arange(4.0)
    y = solve_ivp(
        slope, t[::3], np.append(x0, np.outer(x0, x0)), "DOP853", t, rtol=1e-12, atol=1e-13
    ).y
    mean = plant.C @ y[:4]
    square = np.einsum("ia,abt,ib->it", plant.C, y[4:].reshape(4, 4, -1), plant.C)
    moments = plant.moments(t, u, x0)
    assert moments.mean == pytest.approx(mean, rel=1e-6)
    assert moments.std**2 == pytest.approx(square - mean**2, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_ito_and_stratonovich_in_any_unit_of_time(unit):
    t, A, N = np.array([0, 0.1, 1, 5]), -unit, np.sqrt(unit)
    ito = sb.StochasticLTI(A, 1, N=N).moments(t / unit, 0, 1)
    assert ito.mean[0] == pytest.approx(np.exp(-t), rel=1e-6)
    assert (ito.mean**2 + ito.std**2)[0] == pytest.approx(np.exp(-t), rel=1e-6)
    other = sb.StochasticLTI.from_stratonovich(A, 1, N=N).moments(t / unit, 0, 1)
    assert other.mean[0] == pytest.approx(np.exp(-t / 2), rel=1e-6)
    assert (other.mean**2 + other.std**2)[0] == pytest.approx(1, rel=1e-6)


def test_stratonovich_drift_with_mass_and_covariance():
    plant = random_system(1, 4, mass=True, covariance=True)
    options = {"N": plant.N, "E": plant.E, "covariance": plant.covariance}
    ito = sb.StochasticLTI.from_stratonovich(plant.A, plant.B, **options)
    shift = np.einsum(
        "ij,iab,bc,jcd->ad", plant.covariance, plant.N, np.linalg.inv(plant.E), plant.N
    )
    assert ito.A == pytest.approx(plant.A + shift / 2)


def test_stratonovich_stays_sparse_or_is_refused():
    heat = sb.models.stochastic_heat(72)
    lumped = sb.StochasticLTI.from_stratonovich(heat.A, heat.B, N=heat.N, E=2 * heat.C)
    assert abs(lumped.A - heat.A - heat.N[0] @ heat.N[0] / 4).max() < 1e-9
    with pytest.raises(ValueError, match="Lump E"):
        sb.StochasticLTI.from_stratonovich(heat.A, heat.B, N=heat.N, E=heat.C - 1e-5 * heat.A)


def test_stiff_system_reaches_its_stationary_moments():
    heat = sb.models.stochastic_heat(6)
    A, N = heat.A.toarray(), heat.N[0].toarray()
    mean = -np.linalg.solve(A, heat.B)
    variance = sb.solve_lyapunov(A, N, N @ mean @ mean.T @ N.T).diagonal()
    moments = heat.moments([0, 1e4], 1)
    assert moments.mean[:, 1] == pytest.approx(mean[:, 0], rel=1e-7)
    assert moments.std[:, 1] ** 2 == pytest.approx(variance, rel=1e-6)


def test_large_mean_does_not_swallow_a_small_variance():
    assert sb.StochasticLTI(0, 0, N=1e-9).moments([0, 1], 0, 1e9).std[0, 1] == pytest.approx(1)


def test_growth_is_followed_until_it_overflows():
    plant = sb.StochasticLTI(1, 1, N=1)
    moments = plant.moments([0, 4], 0, 1)
    assert moments.std[0, 1] ** 2 == pytest.approx(np.exp(12) - np.exp(8), rel=1e-5)
    with pytest.raises(sb.ConvergenceError, match="size"):
        plant.moments([0, 400], 0, 1e140)


def test_small_states_beside_large_ones():
    A = np.array([[-1, 0, 0], [0, -1, 30], [0, -30, -1]])
    both = sb.StochasticLTI(A, [1e9, 1, 0], [0, 1, 0], N=0.5 * np.eye(3)).moments([0, 0.3], 1)
    alone = sb.StochasticLTI(A[1:, 1:], [1, 0], [1, 0], N=0.5 * np.eye(2)).moments([0, 0.3], 1)
    assert both.mean == pytest.approx(alone.mean, rel=1e-5)
    assert both.std == pytest.approx(alone.std, rel=1e-5)
