"""The bound with fading memory, against exact moments, accurate runs and closed forms."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import stochbilin as sb

from .. import reference
from ..reference import random_system, rebuilt

T = np.linspace(0, 8, 41)
seeds = st.integers(0, 10**6)


def root_mean_square(plant, rom, t, x0=None, **signal):
    x0 = 0.0 if x0 is None else np.r_[x0, rom.projection.restrict(x0)]
    mean, std = reference.moments(plant - rom, t, x0, **signal)
    return np.sqrt((mean**2 + std**2).sum(axis=0))


def square_wave(size, switches):
    return lambda t: size * (-1.0) ** np.searchsorted(switches, t)


def spring_chain(kind, damping=0.004, masses=4):
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    zero, I = np.zeros_like(K), np.eye(masses)
    A, N = np.block([[zero, I], [-K, -damping * I]]), np.block([[zero, zero], [-0.02 * K, zero]])
    return kind(A, np.eye(2 * masses)[masses], np.eye(2 * masses)[1], N=N)


@given(
    seeds,
    st.fixed_dictionaries(
        {"mass": st.booleans(), "covariance": st.sampled_from([None, True])}
        | {"coupling": st.sampled_from([0.1, 0.9, 1.5])}
    ),
    st.sampled_from([0.0, 0.7, 9.0]),
    st.booleans(),
    st.sampled_from([0.0, 1.0]),
)
def test_stochastic_envelope_is_above_the_exact_error(seed, kind, frequency, started, size):
    plant = random_system(seed, 5, **kind)
    rom = plant.reduce_os(3, horizon=1)
    x0 = np.random.default_rng(seed).standard_normal(5) * started
    envelope = plant.error_envelope(rom, T, lambda t: size * np.cos(frequency * t), x0)
    exact = root_mean_square(plant, rom, T, x0, u=size, frequency=frequency)
    assert envelope.shape == T.shape
    assert np.all(exact <= envelope * (1 + 1e-9))
    assert envelope.max() <= 100 * exact.max()


@settings(max_examples=15)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from(["output", "state"]), st.integers(0, 2))
def test_bilinear_envelope_is_above_an_accurate_run(seed, mass, started, of, shape):
    plant, rng = random_system(seed, 5, bilinear=True, mass=mass), np.random.default_rng(seed)
    rom, levels = plant.reduce_os(3), rng.uniform(-1.5, 1.5, (2, 1))
    u = levels * [np.ones_like(T), np.sign(np.sin(T + 0.1)), rng.standard_normal(len(T))][shape]
    x0 = rng.standard_normal(5) * started
    error = plant.simulate_error(rom, T, u, x0, of=of, envelope=True, rtol=1e-10, method="DOP853")
    assert np.all(error.mean <= error.envelope)


@pytest.mark.parametrize(
    ("plant", "method", "u", "known"),
    [
        (sb.models.stochastic_heat(10), lambda it: it.reduce_os(10), 1, 0.0149),
        (sb.models.bilinear_heat(10), lambda it: it.reduce_os(10), 1, 0.00516),
        (sb.models.bilinear_heat(10), lambda it: it.reduce_os(10), np.sin, 0.00911),
        (sb.models.rc_ladder(6), lambda it: it.reduce_bt(6, gamma=4), 0.1, 1.12e-5),
    ],
)
def test_peak_is_as_low_as_the_best_known(plant, method, u, known):
    envelope = plant.error_envelope(method(plant), np.linspace(0, 100, 201), u)
    assert envelope.max() <= 1.01 * known


def test_first_order_step_response_is_met_exactly():
    """With σ = ½ the Cauchy–Schwarz step loses nothing, and the envelope is 1 − exp(−t)."""
    plant, nothing = sb.StochasticLTI(-1, 1, N=[]), ct.ss(-1, 0, 0, 0)
    envelope, exact = plant.error_envelope(nothing, T, 1), 1 - np.exp(-T)
    assert np.all(exact <= envelope)
    assert envelope[-1] == pytest.approx(exact[-1], rel=0.005)


@pytest.mark.parametrize("kind", [sb.StochasticLTI, sb.BilinearSystem])
def test_lightly_damped_structure_at_resonance(kind):
    plant, t = spring_chain(kind), np.linspace(0, 200, 401)
    rom = plant.reduce_bt(6, **({"gamma": "auto"} if kind is sb.BilinearSystem else {}))
    frequency = 2 * np.sin(0.4 * np.pi)

    def u(t):
        return 0.1 * np.cos(frequency * t)

    if kind is sb.BilinearSystem:
        exact = plant.simulate_error(rom, t, u, method="DOP853").mean
    else:
        exact = root_mean_square(plant, rom, t, u=0.1, frequency=frequency)
    envelope = plant.error_envelope(rom, t, u)
    assert np.all(exact <= envelope)
    assert envelope.max() < 3 * exact.max()


@settings(max_examples=8)
@given(seeds, st.booleans(), st.sampled_from([0.001, 0.3]))
def test_it_follows_the_error_once_each_level_has_settled(seed, bilinear, coupling):
    plant = random_system(seed, 5, bilinear=bilinear, mass=True, coupling=coupling)
    rom, t, switches = plant.reduce_os(3), np.linspace(0, 300, 301), [] if bilinear else [100.5]
    if bilinear:
        exact = plant.simulate_error(rom, t, 0.1, method="DOP853").mean
    else:
        exact = root_mean_square(plant, rom, t, u=0.1, switches=switches)
    envelope = plant.error_envelope(rom, t, square_wave(0.1, switches))
    assert np.all(exact <= envelope)
    assert envelope[-1] <= (1.06 if bilinear else 2) * exact[-1]


@pytest.mark.parametrize("bilinear", [False, True])
def test_slow_inputs_about_a_level(bilinear):
    plant, t = random_system(8, 5, bilinear=bilinear, coupling=0.05), np.linspace(0, 400, 201)
    rom = plant.reduce_bt(2)
    if bilinear:
        u = np.array([0.5 + 0.01 * np.sin(t / 50), 0.2 + t / 1e4])
        exact = plant.simulate_error(rom, t, u, method="DOP853").mean
    else:
        u, exact = (lambda t: np.cos(t / 50)), root_mean_square(plant, rom, t, frequency=1 / 50)
    envelope = plant.error_envelope(rom, t, u)
    assert np.all(exact <= envelope)
    assert envelope[50:].max() < 2 * exact.max()


def test_switches_and_a_pulse_between_the_times_count():
    plant = random_system(1, 5)
    rom, t, switches = plant.reduce_bt(2), np.array([0.0, 4.0, 8.0]), [1.3, 3.7, 7.9]
    exact = root_mean_square(plant, rom, t, u=2.0, switches=switches)
    assert np.all(exact <= plant.error_envelope(rom, t, square_wave(2.0, switches)))

    lag, nothing = sb.StochasticLTI(-1, 1, N=[]), ct.ss(-1, 0, 0, 0)
    envelope = lag.error_envelope(nothing, t, lambda t: 100.0 * (3.9 < t < 3.91))
    assert envelope[1] >= 100 * (np.exp(-0.09) - np.exp(-0.1))
    envelope = lag.error_envelope(nothing, t, lambda t: 100.0 * (3.3011 < t < 3.3021))
    assert envelope[1] >= 100 * (np.exp(-0.6979) - np.exp(-0.6989))


@pytest.mark.parametrize("bilinear", [False, True])
@pytest.mark.parametrize(("second", "volt"), [(1e-6, 1.0), (1e5, 1e-7), (1.0, 1e8)])
def test_units_of_time_and_input_do_not_matter(bilinear, second, volt):
    plant = random_system(2, 5, bilinear=bilinear)
    rom, u = plant.reduce_bt(3), np.array([0.4 + 0.3 * np.sin(T), np.minimum(T, 1) / 2])
    volts = np.array([volt, 1.0])

    def converted(system):
        N = [
            M / (second * v if bilinear else second**0.5)
            for M, v in zip(system.N, volts, strict=True)
        ]
        return rebuilt(system, A=system.A / second, B=system.B / (second * volts), N=N)

    envelope = converted(plant).error_envelope(converted(rom), T * second, volts[:, None] * u)
    assert envelope.max() == pytest.approx(plant.error_envelope(rom, T, u).max(), rel=0.05)


def test_another_feedthrough_adds_its_error():
    plant = random_system(3, 4)
    other = rebuilt(plant, D=np.ones((3, 2)))
    envelope = plant.error_envelope(other, T, np.array([np.sin(T), np.sin(T)]))
    assert envelope == pytest.approx(2 * 3**0.5 * abs(np.sin(T)), abs=1e-6)


def test_unstable_drift_from_an_initial_state():
    plant = rebuilt(base := random_system(4, 5), A=base.A + 1.5 * np.eye(5))
    rom, x0 = plant.reduce_os(3, horizon=1), np.ones(5)
    exact, envelope = root_mean_square(plant, rom, T, x0), plant.error_envelope(rom, T, 1, x0)
    assert exact[-1] > 1e3
    assert np.all(exact <= envelope * (1 + 1e-9))
    assert np.all(envelope <= 30 * exact)
    assert envelope[0] == pytest.approx(exact[0])


def test_jump_noise_stays_under_it():
    plant = random_system(5, 5, covariance=True)
    noise = sb.CompoundPoisson(rate=3)
    error = plant.simulate_error(plant.reduce_bt(2), T, 1, noise=noise, seed=1, envelope=True)
    assert np.all(error.mean <= error.envelope)
    assert error.envelope.max() < 10 * error.mean.max()


@pytest.mark.parametrize("bilinear", [False, True])
@pytest.mark.parametrize("of", ["output", "state"])
def test_low_rank_solver_agrees_with_the_dense_one(bilinear, of):
    plant = random_system(6, 30, bilinear=bilinear, mass=True, sparse=True, coupling=0.2)
    arguments = plant.reduce_os(5), T, lambda t: 0.3 * np.cos(t), np.ones(30)
    lowrank = plant.error_envelope(*arguments, of=of, solver="lowrank")
    assert lowrank == pytest.approx(plant.error_envelope(*arguments, of=of), rel=0.1)


def test_state_of_a_large_model_with_a_consistent_mass():
    heat, t = sb.models.stochastic_heat(33), np.linspace(0, 0.1, 5)
    E = heat.C + heat.A / (16 * 34**2)
    plant, x0 = sb.StochasticLTI(heat.A, heat.B, N=[], E=E), np.ones(heat.nstates)
    rom = plant.reduce_os(6)
    rates, modes = la.eigh(heat.A.toarray(), E.toarray())
    x = modes @ (np.exp(np.outer(rates, t)) * (modes.T @ (E @ x0))[:, None])
    small = np.array([la.expm(rom.A * s) @ rom.projection.restrict(x0) for s in t]).T
    exact = np.linalg.norm(x - rom.projection.lift(small), axis=0)
    envelope = plant.error_envelope(rom, t, 0, x0, of="state")
    assert np.all(exact <= envelope)
    assert np.all(envelope <= 100 * exact)


@settings(max_examples=10)
@given(seeds, st.booleans(), st.sampled_from([None, 8.0]))
def test_it_is_never_above_the_papers_bound(seed, bilinear, horizon):
    plant = random_system(seed, 4, bilinear=bilinear)
    rom, u = plant.reduce_os(2, horizon=horizon), np.array([np.exp(-9 * T), 0 * T])
    assert plant.error_envelope(rom, T, u).max() <= plant.error_bound(rom, T, u)


def test_it_stays_finite_where_the_papers_bound_overflows():
    plant = sb.models.bilinear_heat(4)
    rom, t = plant.reduce_os(4), [0, 1e3, 1e9]
    with pytest.warns(RuntimeWarning, match="error_envelope"):
        assert plant.error_bound(rom, t, 1) == np.inf
    envelope = plant.error_envelope(rom, t, 1)
    assert envelope[2] == pytest.approx(envelope[1], rel=1e-4)
    assert envelope[1] == pytest.approx(plant.error_envelope(rom, [0, 10], 1)[1], rel=0.02)


def test_no_input_and_no_state_give_zero():
    plant = random_system(7, 4)
    assert not plant.error_envelope(plant.reduce_os(2), T).any()


@pytest.mark.parametrize(
    "arguments",
    [([0, 0], 1, 0), (T, np.nan, 0), (T, np.ones(3), 0), (T, lambda t: [1, 2, 3], 0), (T, 1, [1])],
)
def test_bad_arguments_are_refused_as_in_simulate(arguments):
    plant = random_system(7, 4)
    with pytest.raises(sb.InputError) as expected:
        plant.simulate(*arguments)
    with pytest.raises(sb.InputError) as found:
        plant.error_envelope(plant.reduce_os(2), *arguments)
    assert str(found.value) == str(expected.value)


def test_plot_draws_it_and_names_a_bound_that_is_far_off():
    plant = sb.models.bilinear_heat(4)
    rom, t = plant.reduce_os(4), np.linspace(0, 50, 51)
    assert plant.simulate_error(rom, t, 1).envelope is None
    error = plant.simulate_error(rom, t, 1, envelope=True)
    assert np.array_equal(error.envelope, plant.error_envelope(rom, t, 1))
    _, envelope, bound = error.plot().lines[0, 0]
    assert envelope.get_label() == "envelope"
    assert np.array_equal(envelope.get_ydata(), error.envelope)
    assert bound.get_label() == f"bound: {error.bound:.2g}"
    assert "envelope" in repr(error)


@pytest.mark.parametrize(("a", "n", "end"), [(0, -1, 50), (0, -10, 5e4), (1, -2, 5e3)])
def test_drift_that_only_the_input_makes_stable(a, n, end):
    t, rate = np.linspace(0, end, 11), a + n
    envelope = sb.BilinearSystem(a, 1, N=n).error_envelope(ct.ss(-1, 0, 0, 0), t, 1)
    exact = np.expm1(rate * t) / rate
    assert np.all(exact <= envelope)
    assert np.all(envelope <= 1.06 * exact)


@pytest.mark.parametrize("a", [0, 0.5])
def test_drift_that_is_not_stable_at_the_mean_input(a):
    plant, t = sb.BilinearSystem(a, 1, N=-3), np.linspace(0, 20 * np.pi, 12)
    envelope = plant.error_envelope(ct.ss(-1, 0, 0, 0), t, np.sin)
    assert np.all(abs(plant.simulate(t, np.sin, method="DOP853").y) <= envelope)
    assert np.isfinite(envelope).all()


@pytest.mark.parametrize("kind", [sb.StochasticLTI, sb.BilinearSystem])
@pytest.mark.parametrize(
    ("u", "x0"), [(1e200, 0), (1e-200, 0), (0, 1e200), (0, 1e-200), (1e200, 1e-200)]
)
def test_extreme_inputs_and_initial_states(kind, u, x0):
    plant = kind(np.diag([-1, -2]), [1, 0.1], np.eye(2), N=[])
    rom, size = plant.reduce_os(1), max(u, x0)
    linear = sb.StochasticLTI(plant.A, plant.B, plant.C, N=[])
    exact = size * root_mean_square(linear, linear.reduce_os(1), T, [x0 / size] * 2, u=u / size)
    envelope = plant.error_envelope(rom, T, u, x0)
    assert np.all(exact <= envelope * (1 + 1e-9))
    assert envelope.max() <= 3 * exact.max()


@pytest.mark.parametrize(
    ("B", "N", "u", "name"),
    [
        (1, -1, 1e200, "N times inputs"),
        (1e40, [], 1e280, "B times inputs"),
        (1, [], lambda t: 1e308 * np.sin(t), "inputs"),
    ],
)
def test_inputs_beyond_any_scaling_are_refused(B, N, u, name):
    with pytest.raises(sb.InputError, match=f"^{name} has the size .* Change the units"):
        sb.BilinearSystem(-1, B, N=N).error_envelope(ct.ss(-1, 0, 0, 0), T, u)
