"""Moments and paths with Nu and G."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb
from stochbilin._simulation import moments

from .. import forced
from .. import reference as ref
from ..steppers import stepper  # noqa: F401
from ..test_noise_terms import systems

T = np.linspace(0, 3, 7)


def sine(t):
    return 2 * np.cos(3 * t)


def assert_close(found, exact, tol):
    for values, wanted in zip((found.mean, found.std), exact, strict=True):
        assert_allclose(values, wanted, atol=tol * abs(exact).max(), rtol=0)


@given(systems, st.sampled_from([0, 1]), st.sampled_from([0, 2]))
@settings(max_examples=12)
def test_moments(plant, x0, u):
    found = plant.moments(T, lambda t: u * np.cos(3 * t), x0)
    assert_close(found, forced.moments(plant, T, x0, u, 3), 1e-5)


@pytest.mark.parametrize("kind", forced.KINDS)
@pytest.mark.parametrize("limit", ["_FEW_STATES", "_DENSE_LIMIT"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_moments_as_for_larger_systems(kind, limit, unit, monkeypatch):
    monkeypatch.setattr(moments, limit, 0)
    monkeypatch.setattr(moments, "stepped_moments", None)
    plant = forced.random_system(0, 6, kind, mass=True, sparse=True, covariance=True)
    other = forced.rebuilt(plant, B=plant.B / unit, Nu=[M / unit for M in plant.Nu])
    found = other.moments(T, lambda t: unit * sine(t), 1)
    assert_close(found, forced.moments(plant, T, 1, 2, 3), 1e-4)


@pytest.mark.parametrize("few", [0, 64])
def test_input_noise_follows_a_pulse(few, monkeypatch):
    monkeypatch.setattr(moments, "_FEW_STATES", few)
    plant, t = sb.StochasticLTI(-0.5, 0, Nu=1), np.array([0, 0.5, 2])

    def pulse(t):
        return float(1 <= t < 1.01)

    exact = [0, 0, np.sqrt(np.exp(-0.99) - np.exp(-1))]
    assert_allclose(plant.moments(t, pulse).std[0], exact, atol=1e-6)
    assert_allclose(plant.simulate(t, pulse, samples=20_000, seed=0).std[0], exact, atol=2e-3)


@pytest.mark.filterwarnings("ignore:The result is far off")
@pytest.mark.parametrize("kind", forced.KINDS)
def test_implicit_euler_paths(kind, stepper):  # noqa: F811
    plant, rng = forced.random_system(1, 5, kind, mass=True, sparse=True), np.random.default_rng(0)
    u, dW = rng.standard_normal((2, 7)), rng.standard_normal((3, 6, plant.nnoises))
    found = plant.simulate(T, u, 1, increments=dW).paths
    for path, increments in enumerate(dW):
        states = [np.ones(5)]
        for v, w in zip(u.T, increments, strict=False):
            terms = zip(plant.N, plant.Nu, ref.dense(plant.G).T, w, strict=True)
            noise = sum((N @ states[-1] + Nu @ v + G) * dw for N, Nu, G, dw in terms)
            right = plant.E @ states[-1] + plant.B @ v / 2 + noise
            states.append(np.linalg.solve(ref.dense(plant.E - plant.A / 2), right))
        assert_allclose(found[:, path], plant.C @ np.transpose(states), atol=1e-10)


@pytest.mark.parametrize("kind", forced.KINDS)
def test_the_default_scheme(kind, stepper):  # noqa: F811
    plant = forced.random_system(2, 4, kind, sparse=True, mass=True, covariance=True, coupling=0.1)
    found = plant.simulate(T, sine, 1, samples=8000, seed=0)
    assert_close(found, forced.moments(plant, T, 1, 2, 3), 0.04)
    assert found.step_error <= 0.01


@pytest.mark.parametrize("method", ["itoEuler", "itoSRI2"])
def test_explicit_schemes_follow_the_same_paths(method):
    plant, t = forced.random_system(3, 3, noises=1, mass=True), np.linspace(0, 1, 513)
    dW = np.random.default_rng(0).standard_normal((2, 512, 1)) / np.sqrt(512)
    explicit, implicit = (
        plant.simulate(t, sine, 1, increments=dW, method=it).paths for it in (method, "auto")
    )
    assert ref.distance(explicit, implicit) < 0.05


def test_implicit_euler_is_known_to_damp_additive_noise():
    spring = sb.StochasticLTI([[0, 1], [-100, -0.1]], [0, 1], [1, 0], G=[0, 1])
    t = np.linspace(0, 20, 201)
    with pytest.warns(UserWarning, match="far off"):
        spring.simulate(t, method="implicit-euler", seed=0)
    assert_close(spring.simulate(t, samples=10**4, seed=0), forced.moments(spring, t, u=0), 0.04)


@pytest.mark.parametrize("method", ["auto", "implicit-euler"])
@pytest.mark.parametrize("kind", ["G", "N Nu G"])
def test_simulated_error(method, kind, stepper):  # noqa: F811
    plant = forced.random_system(4, 5, kind, outputs=1, sparse=True, coupling=0.05)
    roms = [plant.reduce_bt(2), plant.reduce_bt(3, method="matchdc")]
    options = {"method": method, "max_step": 0.01, "samples": 2000, "seed": 0}
    for rom, error in zip(roms, plant.simulate_error(roms, T, 1, **options), strict=True):
        rms = np.sqrt(error.mean**2 + 2000 * error.stderr**2)
        assert_allclose(rms, exact := forced.rms_error(plant, rom, T), atol=0.07 * exact.max())


def test_a_system_against_itself():
    plant = forced.random_system(5, 4, "G")
    assert plant.simulate_error(plant.reduce_bt(4), T, seed=0).mean.max() < 1e-10


def test_noise_in_every_state_of_a_stiff_system():
    heat = sb.models.stochastic_heat(9)
    plant = sb.StochasticLTI(heat.A, heat.B, G=sp.eye_array(81))
    rates, modes = np.linalg.eigh(heat.A.toarray())
    t = np.array([0, 0.01, 0.3])
    std = np.sqrt(modes**2 @ (np.expm1(2 * np.outer(rates, t)) / (2 * rates[:, None])))
    assert_allclose(plant.moments(t).std, std, atol=1e-6 * std.max())
    assert_allclose(plant.simulate(t, samples=2000, seed=0).std, std, atol=0.07 * std.max())


def test_workers_and_jumps():
    plant, options = forced.random_system(6, 3, coupling=0.05), {"samples": 8000, "seed": 1}
    found = plant.simulate(T, 1, noise=sb.CompoundPoisson(20), **options)
    assert_close(found, forced.moments(plant, T), 0.04)
    with ThreadPoolExecutor(3) as pool:
        again = plant.simulate(T, 1, noise=sb.CompoundPoisson(20), executor=pool, **options)
    assert_array_equal(again.std, found.std)


@pytest.mark.parametrize("name", ["G", "Nu"])
def test_a_noise_whose_square_overflows_is_refused(name):
    with pytest.raises(sb.InputError, match=f"^{name}.* has the size"):
        sb.StochasticLTI(-1, 1, **{name: 1e200}).simulate(T, 1)


@pytest.mark.parametrize("damping", [1e-4, 2, 0])
def test_additive_noise_over_many_oscillations(damping):
    """At a damping of 2 there is no basis of eigenvectors."""
    spring = sb.StochasticLTI([[0, 1], [-1, -damping]], [0, 1], Nu=[0, 0.5], G=[0, 1])
    t = np.linspace(0, 1e4 if damping < 2 else 10, 11)
    assert_close(spring.moments(t, 1), forced.moments(spring, t), 1e-6)


def test_variances_in_groups_of_very_different_units():
    plant = sb.StochasticLTI([[-1, 0], [1e-14, -2]], [0, 0], G=[[1, 0], [0, 1e-14]])
    even = sb.StochasticLTI([[-1, 0], [1, -2]], [0, 0], G=np.eye(2))
    assert_allclose(plant.moments(T).std * [[1], [1e14]], forced.moments(even, T)[1], rtol=1e-5)


def vibrating(units=1.0):
    """Three lightly damped modes in a skew basis, with a mass matrix and every kind of noise."""
    base, rng = forced.random_system(3, 6, mass=True, covariance=True), np.random.default_rng(1)
    modes = np.kron(np.diag([1.0, 2.5, 4]), [[-0.02, 1], [-1, -0.02]])
    S, U = np.eye(6) + rng.standard_normal((6, 6)) / 4, np.diag(units ** np.arange(6.0))
    A, N = base.E @ S @ modes @ np.linalg.inv(S), [M @ U / 10 for M in base.N]
    return forced.rebuilt(base, A=A @ U, C=base.C @ U, E=base.E @ U, N=N)


@pytest.mark.parametrize("units", [1, 1e-3])
@pytest.mark.parametrize("frequency", [0, 3])
def test_moments_of_a_vibration_take_explicit_steps(units, frequency, monkeypatch):
    for name in ("stepped_moments", "_mean"):
        monkeypatch.setattr(moments, name, None)
    t = np.linspace(1, 21, 41)
    u = (lambda s: np.cos(frequency * s) * np.ones(2)) if frequency else 1
    found = vibrating(units).moments(t, u, units ** -np.arange(6.0))
    assert_close(found, forced.moments(vibrating(), t, 1, 1, frequency), 1e-6)


@pytest.mark.parametrize("jump", [5, 5.123])
def test_explicit_steps_do_not_cross_a_jump(jump, monkeypatch):
    monkeypatch.setattr(moments, "stepped_moments", None)
    plant, t = forced.rebuilt(vibrating(), G=None), np.linspace(0, 40, 9)
    found = plant.moments(t, lambda s: np.full(2, s >= jump, float))
    mean, std = forced.moments(plant, np.r_[jump, t[2:]])
    assert_allclose(found.mean[:, 2:], mean[:, 1:], atol=1e-6 * abs(mean).max())
    assert_allclose(found.std[:, 2:], std[:, 1:], atol=1e-6 * std.max())
