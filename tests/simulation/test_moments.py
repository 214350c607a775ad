"""Exact moments, and the stiff stepper behind them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import stochbilin as sb
from stochbilin._simulation import esdirk

from .. import large
from .. import reference as ref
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


@pytest.mark.parametrize(
    ("make", "duration", "frequency"),
    [
        (lambda: large.convection(4, mass=True), 0.2, 100),
        (lambda: large.heat(5, noise=2), 0.1, 0),  # unstable
        (lambda: large.chain(9, damping=0.002), 6, 1),
    ],
)
def test_covariance_in_a_basis_of_matrices(make, duration, frequency, monkeypatch):
    monkeypatch.setattr("stochbilin._simulation.moments._FEW_STATES", 0)
    monkeypatch.delattr("stochbilin._simulation.moments.stepped_moments")
    plant, t, switch = make(), np.linspace(0, duration, 9), duration / 2
    x0 = np.cos(np.arange(plant.nstates) ** 2)
    mean, std = ref.moments(plant, t, x0, 1, frequency, [switch])
    found = plant.moments(t, lambda t: np.cos(frequency * t) * (1 if t < switch else -1), x0)
    assert abs(found.mean - mean).max() < 1e-7 * abs(mean).max()
    assert abs(found.std**2 - std**2).max() < 1e-6 * std.max() ** 2


def test_time_steps_take_over_where_the_operator_is_defective(monkeypatch):
    monkeypatch.setattr("stochbilin._simulation.moments._FEW_STATES", 0)
    shift, t = np.eye(6, k=-1), [0, 1, 5]
    plant = sb.StochasticLTI(shift - np.eye(6), np.eye(6, 1), N=0.3 * shift)
    assert plant.moments(t, 1).std ** 2 == pytest.approx(ref.moments(plant, t)[1] ** 2, abs=1e-8)


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("size", [1, 1e-9])
def test_large_unstable_system(size, stepped, monkeypatch):
    """Without an input, the covariances of diagonal systems have a closed form."""
    if stepped:
        monkeypatch.setattr("stochbilin._simulation.moments.projected_variances", lambda *_: None)
    n, t = 1300, np.array([0, 0.1, 1])
    drift, mass = 2 - np.geomspace(1, 100, n), np.linspace(1, 3, n)
    noises = size * np.cos(np.outer([1, 2], np.linspace(0, 1, n)))
    A, *N = (sp.diags_array(mass * it) for it in (drift, *noises))
    plant = sb.StochasticLTI(A, np.zeros(n), np.ones(n), N=N, E=sp.diags_array(mass))
    found, means = plant.moments(t, 0, 1), np.exp(np.outer(t, drift))
    variances = [m @ np.expm1(it * noises.T @ noises) @ m for it, m in zip(t, means, strict=True)]
    assert found.mean[0] == pytest.approx(means.sum(axis=1), rel=1e-4)
    assert found.std[0] ** 2 == pytest.approx(variances, rel=1e-4, abs=0)


def test_large_system_reaches_its_stationary_moments():
    heat = sb.models.stochastic_heat(36)
    mean = -sp.linalg.spsolve(heat.A, heat.B)
    R = sb.StochasticLTI(heat.A, heat.N[0] @ mean, N=heat.N).gramian("cf")
    moments, std = heat.moments([0, 2], 1), np.linalg.norm(R, axis=0)
    assert moments.mean[:, 1] == pytest.approx(mean, abs=1e-4 * mean.max())
    assert moments.std[:, 1] == pytest.approx(std, abs=1e-4 * std.max())
    assert not heat.moments([0, 1]).std.any()
    assert not sb.StochasticLTI(heat.A, heat.B, N=[]).moments([0, 1], 1).std.any()
