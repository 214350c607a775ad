"""Gramians, reductions and bounds on a finite horizon."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import stochbilin as sb

from .. import precise
from .. import reference as ref
from ..bounds.test_bounds import assert_tight, fast_decay


def with_drift(change, **options):
    system = ref.random_system(1, 6, **options)
    return ref.rebuilt(system, A=change(ref.dense(system.A)))


SYSTEMS = {
    "stable": lambda: ref.random_system(1, 6, covariance=True),
    "mass": lambda: ref.random_system(1, 6, mass=True, sparse=True),
    "no noise": lambda: ref.random_system(1, 6, noises=0, mass=True),
    "bilinear": lambda: ref.random_system(1, 6, bilinear=True, coupling=2),
    "marginal": lambda: ref.random_system(1, 6, coupling=1),
    "unstable noise": lambda: ref.random_system(1, 6, coupling=4, mass=True),
    "unstable drift": lambda: with_drift(lambda A: A + 2 * np.eye(6)),
    "unstable, no noise": lambda: with_drift(lambda A: A + 2 * np.eye(6), noises=0),
    "oscillating": lambda: with_drift(lambda A: 5 * (A - A.T)),
}
each_system = pytest.mark.parametrize("kind", SYSTEMS)
may_lose_stability = pytest.mark.filterwarnings("ignore:The reduced model .* is unstable")


@pytest.mark.parametrize(
    ("A", "N", "horizon", "expected"),
    [
        (1, 1, 1, np.expm1(3) / 3),
        (1, 1, 100, np.expm1(300) / 3),
        (0, 0, 3, 3),
        (-0.5, 1, 3, 3),
        (-1, 1, 1e-12, -np.expm1(-1e-12)),
        (-1, 1, 1e12, 1),
        (-1, 0, 1e12, 0.5),
    ],
)
def test_closed_forms(A, N, horizon, expected):
    P = sb.StochasticLTI(A, 1, N=N).gramian(horizon=horizon)
    assert P.item() == approx(expected, rel=1e-11, abs=0)


@each_system
def test_gramians(kind):
    system = SYSTEMS[kind]()
    for type in "co":
        expected, R = ref.gramian(system, type, horizon=2), system.gramian(type + "f", horizon=2)
        assert ref.distance(system.gramian(type, horizon=2), expected) < 1e-11
        assert ref.distance(R.T @ R, expected) < 1e-11


@pytest.mark.parametrize("noises", [0, 1])
def test_many_oscillations(noises):
    system = ref.random_system(2, 12, noises=noises, coupling=0.05)
    system = ref.rebuilt(system, A=10 * (system.A - system.A.T))
    assert ref.distance(system.gramian(horizon=5), ref.gramian(system, horizon=5)) < 1e-10


def test_rates_over_six_decades():
    drift = -np.geomspace(1, 1e6, 30)
    noise = 0.9 * np.sqrt(-drift)
    rates = drift[:, None] + drift + np.outer(noise, noise)
    system = sb.StochasticLTI(np.diag(drift), np.ones(30), N=np.diag(noise))
    rounding = 10 * np.finfo(float).eps * abs(rates).max()  # of the slowest rate, which is near 1
    assert ref.distance(system.gramian(horizon=1), np.expm1(rates) / rates) < rounding


def test_stiff_heat_model():
    heat = sb.models.stochastic_heat(20)
    A, _, _, (N,) = ref.plain(heat)
    tail = heat.gramian() - heat.gramian(horizon=0.3)  # close to the slowest mode of 𝓛
    slope = np.trace(2 * A @ tail + N @ tail @ N.T) / np.trace(tail)
    assert slope == approx(-33.684231, rel=1e-3)
    assert ref.distance(heat.gramian(horizon=1), heat.gramian()) < 1e-11
    rom = heat.reduce_os(10)
    assert 0 < heat.error_bound(rom, horizon=0.3) < heat.error_bound(rom)


@each_system
@may_lose_stability
@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt"])
def test_bound(kind, method):
    system = SYSTEMS[kind]()
    rom = getattr(system, method)(3, horizon=1)
    assert_tight(system.error_bound(rom), precise.error_factor(system, rom, horizon=1))
    state = precise.error_factor(system, rom, V=rom.projection.V, horizon=1)
    assert_tight(system.error_bound(rom, of="state"), state)


@may_lose_stability
@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("mass", [1, 2])
def test_bound_of_an_unstable_system_where_the_traces_cancel(foreign, mass):
    system = fast_decay(6)
    system = ref.rebuilt(system, A=system.A + 2 * np.eye(6), E=mass * np.eye(6))
    close, closer = system.reduce_os([3, 5], horizon=mass)
    for rom, slack in ((close, 1e-6), (closer, 1e-2)):
        truth = precise.error_factor(system, rom, horizon=mass)
        bound = system.error_bound(ref.rebuilt(rom) if foreign else rom, horizon=mass)
        assert truth <= bound <= truth * (1 + slack)
    assert truth < 1e-6 * np.linalg.norm(system.C @ system.gramian("cf", horizon=mass).T)


def test_bound_grows_up_to_that_of_the_infinite_horizon():
    system = ref.random_system(3, 6)
    rom = system.reduce_os(3)
    bounds = [system.error_bound(rom, horizon=horizon) for horizon in (0.1, 1, 10, 1e3, np.inf)]
    assert bounds == sorted(bounds)
    assert bounds[-2] == approx(system.error_bound(rom), rel=1e-9)


def test_bound_defaults_to_the_horizon_of_the_model():
    system = SYSTEMS["unstable drift"]()
    rom = system.reduce_os(4, horizon=2).reduce_os(3, horizon=1)
    assert system.error_bound(rom) == system.error_bound(rom, horizon=1)
    assert system.error_bound(rom, [5, 6], 1) == approx(np.sqrt(2) * system.error_bound(rom))
    with pytest.raises(ValueError, match=r"timepts span 1\.5.*horizon 1"):
        system.error_bound(rom, [0, 1.5], 1)
    with pytest.raises(sb.NotStableError, match="horizon=T"):
        system.error_bound(rom, horizon=np.inf)


def test_a_model_that_equals_its_parent_remembers_the_horizon():
    system = sb.StochasticLTI(1, 1, N=1)
    assert system.error_bound(system.reduce_os(1, horizon=1)) < 1e-9


def test_tol():
    system = SYSTEMS["unstable noise"]()
    tol = system.error_bound(system.reduce_bt(4, horizon=1))
    assert system.reduce_bt(tol=tol, horizon=1).nstates == 4


def test_unreachable_growth_stays_out():
    system = sb.StochasticLTI([[-1, 1], [0, 500]], [1, 0], N=np.eye(2))
    assert ref.distance(system.gramian(horizon=10), np.diag([-np.expm1(-10), 0])) < 1e-12


def test_warning_for_an_unstable_reduced_model():
    system = sb.StochasticLTI([[1, -3], [3, -2]], [1, 0], N=np.eye(2) / 10)
    with pytest.warns(UserWarning, match="order 1 is unstable.*longer horizon"):
        rom = system.reduce_os(1, horizon=0.1)
    assert_tight(system.error_bound(rom), precise.error_factor(system, rom, horizon=0.1))


@pytest.mark.parametrize("N", [0, 1])
@pytest.mark.parametrize("horizon", [400, 1e9])
def test_overflow_is_refused(N, horizon):
    with pytest.raises(ValueError, match=r"overflows.*shorter horizon"):
        sb.StochasticLTI(1, 1, N=N).gramian(horizon=horizon)


def test_the_dense_solver_refuses_large_systems():
    plant = sb.StochasticLTI(-sp.eye_array(2001), np.ones(2001), N=[])
    with pytest.raises(ValueError, match="limited to 2000 states"):
        plant.gramian("cf", horizon=1, solver="dense")


def test_many_noises_on_separate_states():
    """Correlated geometric Brownian motions, whose Gramian has a closed form."""
    sizes, K = np.linspace(0.1, 0.5, 6), 0.3 + 0.7 * np.eye(6)
    N = [sp.diags_array(size * row) for size, row in zip(sizes, np.eye(6), strict=True)]
    plant = sb.StochasticLTI(0.02 * np.eye(6), np.ones(6), N=N, covariance=K)
    rates = 0.04 + K * np.outer(sizes, sizes)
    assert plant.spectral_abscissa() == approx(rates.max())
    assert ref.distance(plant.gramian(horizon=1), np.expm1(rates) / rates) < 1e-11


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_h2_norm_on_a_horizon(solver):
    """The impulse response's mean square is 9·exp((2a + n²)t)."""
    plant = sb.StochasticLTI(np.diag([0.5, -1]), [1, 0], [3, 1], N=np.eye(2))
    assert plant.h2_norm(horizon=2, solver=solver) ** 2 == pytest.approx(4.5 * np.expm1(4), 1e-5)


def test_an_integrator_that_lands_right_of_zero_is_no_cause_for_a_warning():
    jump = np.diff(np.eye(30), axis=0)
    rod = sb.StochasticLTI(-900 * jump.T @ jump, np.eye(30)[0], np.eye(30)[10], N=[])
    rates = [rom.spectral_abscissa() for rom in rod.reduce_bt([5, 6, 7, 8], horizon=1)]
    assert 0 < max(rates) < 0.01
