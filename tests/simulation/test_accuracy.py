"""The default simulation is within its tolerance, and the others say when they are not."""

import os
import re
import subprocess
import sys

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import stochbilin as sb
from stochbilin._simulation import montecarlo, response, step_control

from .. import large
from .. import reference as ref
from ..data import shared
from ..steppers import stepper  # noqa: F401

S = sb.StochasticLTI
SPRING = S([[0, 1], [-4, -0.1]], [0, 1], [1, 0], N=[[0, 0], [1, 0]])
SPRING_TIME = np.linspace(0, 20, 201)
UNIT = np.linspace(0, 1, 11)


def resonator(noise=0.0, w=300.0):
    return S([[0, 1], [-(w**2), -w / 200]], [0, w**2], [1, 0], N=[[0, 0], [noise * w, 0]])


def gap(found, exact):
    """The error on the scale of rtol."""
    peaks = abs(exact).max(axis=1, keepdims=True)
    return (abs(found - exact) / np.maximum(peaks, peaks.max() / 100)).max()


def structure(seed, modes, damping, noise):
    """Lightly damped modes in a random basis, with two noises that couple them."""
    rng = np.random.default_rng(seed)
    frequencies = 10 ** rng.uniform(0, 1.5, modes)
    A = la.block_diag(*(w * np.array([[-damping, 1], [-1, -damping]]) for w in frequencies))
    N = noise * rng.standard_normal((2, *A.shape)) / np.sqrt(len(A))
    plant = S(A, rng.standard_normal((len(A), 2)), rng.standard_normal((2, len(A))), N=N)
    return ref.transformed(plant, np.eye(len(A)) + rng.standard_normal(A.shape) / len(A))


def scheme_deviation(plant, job):
    """Return the deviation that infinitely many paths of this job would show."""
    A, _, C, N = ref.plain(plant)
    I, touched = np.eye(len(A)), np.flatnonzero(sum(abs(ref.dense(M)) for M in plant.N).any(axis=0))
    stacked = sum(sp.kron(sp.csr_array(M), sp.csr_array(M), "csr") for M in N)
    X, found, inverses = 0 * I, [np.zeros(len(C))], {}
    for h, centre, slot in zip(job.mesh.steps, job.centre, job.mesh.slots[1:], strict=True):
        if h not in inverses:
            inverses[h] = np.linalg.inv(I - h / 2 * A)
        R, mean = inverses[h], I[:, touched] @ centre
        noise = (stacked @ (X + np.outer(mean, mean)).ravel()).reshape(X.shape)
        X = (2 * R - I) @ X @ (2 * R - I).T + h * R @ noise @ R.T
        if slot >= 0:
            found.append(np.sqrt(abs(np.vecdot(C @ X, C))))
    return np.transpose(found)


def without_sampling(plant, *arguments, **options):
    """Return the ensemble of one path, and the mean and deviation of the steps it chose."""
    seen = []

    def spy(job, total, offsets):
        seen.append((job, offsets))
        return outputs_of(job, total, offsets)

    with pytest.MonkeyPatch.context() as patch:
        outputs_of = montecarlo.outputs_of
        patch.setattr(montecarlo, "outputs_of", spy)
        ensemble = plant.simulate(*arguments, samples=1, seed=0, **options)
    [(job, mean)] = seen
    return ensemble, mean.T, scheme_deviation(plant, job)


def assert_within(plant, t, x0=0.0, u=1.0, frequency=0.0, switches=(), rtol=0.01):
    def signal(t):
        return u * np.cos(frequency * t) * (-1) ** np.searchsorted(switches, t)

    ensemble, mean, std = without_sampling(plant, t, signal, x0, rtol=rtol)
    exact_mean, exact_std = ref.moments(plant, t, x0, u, frequency, switches)
    assert gap(mean, exact_mean) < 1e-6
    assert gap(std[:, 1:], exact_std[:, 1:]) <= 1.2 * ensemble.step_error + 1e-4
    assert gap(std[:, 1:], exact_std[:, 1:]) <= rtol
    assert ensemble.step_error <= rtol
    return ensemble


HIDDEN_OSCILLATOR = S(
    la.block_diag(-1, [[-1, 2e3], [-2e3, -1]]),
    [1, 0, 0],
    [1, 1, 0],
    N=[np.diag([0.3, 0, 0]), 0.4 * np.eye(3, k=-2)],
)
CASES = {
    "spring": (SPRING, SPRING_TIME, {"x0": np.array([1, 0]), "u": 0}),
    "spring, two times": (SPRING, np.array([0, 20.0]), {"x0": np.array([1, 0]), "u": 0}),
    "resonance": (resonator(0.5), np.linspace(0, 1, 2001), {"frequency": 300}),
    "coarse grid": (resonator(1), UNIT, {"x0": np.array([1, 0]), "u": 0}),
    "a period that divides the grid": (
        resonator(1, 64 * np.pi),
        np.linspace(0, 1, 9),
        {"x0": np.array([1, 0]), "u": 0},
    ),
    "unstable": (S(2, 1, N=0.5), np.array([0, 1, 5.0]), {}),
    "stiff": (
        S(np.diag([-1, -1e6]), [1, 1e6], [1, 1], N=np.diag([0.5, 300])),
        UNIT,
        {"frequency": 5},
    ),
    "stiffer": (
        S(np.diag([-1, -1e9]), [1, 1e9], [1, 1], N=np.diag([0.5, 1e4])),
        UNIT,
        {"frequency": 5},
    ),
    "a fast transient feeds a slow state": (
        S(np.diag([-1, -1e6]), [0, 0], [1, 0], N=[[0, 100], [0, 0]]),
        UNIT,
        {"x0": 1.0},
    ),
    "only the noise excites a fast mode": (HIDDEN_OSCILLATOR, UNIT, {}),
    "rough start": (sb.models.stochastic_heat(4), UNIT, {"x0": np.cos(np.arange(16) ** 2)}),
    "switches": (sb.models.stochastic_heat(3), UNIT, {"switches": (0.25, 0.3999, 0.7, 0.7003)}),
    "fast sine": (S(-1, 1, N=1), UNIT, {"frequency": 200 * np.pi}),
    "mass and covariance": (ref.random_system(0, 6, mass=True, covariance=True), 5 * UNIT, {}),
    "uneven": (ref.random_system(1, 5), np.r_[0, np.geomspace(1e-4, 30, 25)], {"x0": 1.0}),
    "late": (ref.random_system(2, 4), 1e6 + UNIT, {"x0": 1.0}),
    "microseconds": (S(-1e6, 1e-3, N=1e3), 1e-5 * UNIT, {"frequency": 1e6}),
    "integrators": (S(np.eye(3, k=1), [0, 0, 1], N=0.2 * np.eye(3)), 10 * UNIT, {}),
    "tight": (ref.random_system(3, 4), UNIT, {"rtol": 1e-4}),
}


@pytest.mark.parametrize("name", CASES)
def test_default_is_within_rtol(name):
    plant, t, options = CASES[name]
    assert_within(plant, t, **options)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.002, 0.02, 0.5]), st.integers(2, 40))
def test_random_structures_are_within_rtol(seed, damping, count):
    x0 = np.random.default_rng(seed).standard_normal(6) * (seed % 2)
    assert_within(
        structure(seed, 3, damping, 0.5), np.linspace(0, 4, count), x0, frequency=seed % 7
    )


@pytest.mark.parametrize("plant", [sb.models.stochastic_heat(9), large.chain(40, noise=0.5)])
def test_reduced_model_of_the_deviation_chooses_good_steps(plant):
    t = np.linspace(0, 1 if plant.E is None else 8, 9)
    ensemble, _, std = without_sampling(plant, t, np.sin(5 * t))
    error = gap(std, plant.moments(t, np.sin(5 * t)).std)
    assert error <= ensemble.step_error <= min(0.01, 10 * error)


@pytest.mark.parametrize(("plant", "order"), [(S(-1, 1, N=1), 1), (resonator(1e-3, 3), 2)])
def test_order_of_convergence(plant, order):
    """The noise's feedback on itself is of order 1, and all else of order 2."""
    t, steps = np.array([0, 1, 2.0]), 2.0 ** -np.arange(5, 9)
    exact = ref.moments(plant, t, 1.0)[1]
    errors = [gap(without_sampling(plant, t, 1, 1, max_step=h, rtol=0.9)[2], exact) for h in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.15)


@pytest.mark.usefixtures("stepper")
@pytest.mark.parametrize("outputs", [3, None, 9])
def test_each_stepper_takes_the_trapezoid_rule(outputs):
    """With a noise that is no noise, each path can be followed by hand."""
    plant = ref.random_system(0, 5, outputs=outputs, mass=True, sparse=True, noisy_rows=2)
    plant = ref.rebuilt(plant, N=[N.T for N in plant.N])
    (A, _, C, N), h, x0 = ref.plain(plant), 1 / 64, np.arange(5.0)
    options = {"noise": lambda rng, step, shape: np.ones(shape) * step * [[1], [-2]], "rtol": 0.9}
    ensemble = plant.simulate([0, 1], 0, x0, max_step=h, samples=1, **options)
    z, I = np.zeros(5), np.eye(5)
    for k in range(64):
        kick = h * (N[0] - 2 * N[1]) @ (z + la.expm((k + 0.5) * h * A) @ x0)
        z = np.linalg.solve(I - h / 2 * A, z + h / 2 * A @ z + kick)
    assert ensemble.paths[:, 0, 1] == pytest.approx(C @ (z + la.expm(A) @ x0), abs=1e-10)
    assert ensemble.step == h


def test_noisy_spring():
    ensemble = SPRING.simulate(SPRING_TIME, 0, [1, 0], samples=40_000, seed=1)
    exact = ref.moments(SPRING, SPRING_TIME, np.array([1, 0]), 0)
    assert exact[:, 0, -1] == pytest.approx([-0.2350, 0.8756], abs=1e-4)
    assert ensemble.mean[0, -1] == pytest.approx(-0.2350, abs=4 * ensemble.stderr[0, -1])
    assert ensemble.std[0, -1] == pytest.approx(0.8756, rel=0.05)


def forced(plant, t, u=0.0, x0=0.0):
    return ct.forced_response(plant.to_statespace(), t, u, x0, squeeze=False).outputs


def test_resonance_without_noise():
    t = np.linspace(0, 3, 30_001)
    ensemble = resonator().simulate(t, np.sin(300 * t))
    assert gap(ensemble.mean, forced(resonator(), t, np.sin(300 * t))) < 1e-9
    assert abs(ensemble.mean).max() == pytest.approx(178.8, abs=0.1)
    assert ensemble.paths.shape == (1, 10, 30_001) and ensemble.samples == 1000
    assert not ensemble.std.any() and np.all(ensemble.paths == ensemble.mean[:, None])
    silent = S(-1, 0, 0, N=[None])
    error = resonator().simulate_error(silent, t, np.sin(300 * t))
    assert error.mean == pytest.approx(abs(ensemble.mean[0]), abs=1e-9)


def test_grid_coarser_than_the_dynamics():
    assert resonator().simulate(UNIT, 0, [1, 0]).mean[0, -1] == pytest.approx(-0.01206, abs=1e-5)
    exact = ref.moments(resonator(), UNIT, frequency=300)[0]
    assert gap(resonator().simulate(UNIT, lambda t: np.cos(300 * t)).mean, exact) < 1e-8


@pytest.mark.parametrize("name", ["iss", "CDplayer", "building", "pde"])
def test_step_responses_of_real_models(name):
    plant, t = S.load(shared(f"slicot/{name}.mat"), N=[]), np.linspace(0, 20, 101)
    u = np.ones((plant.ninputs, len(t)))
    assert gap(plant.simulate(t, u).mean, forced(plant, t, u)) < 1e-8


@pytest.mark.parametrize(
    "plant", [large.chain(30, noise=0), large.convection(7, noise=0, mass=True)]
)
def test_integrator_of_large_systems_agrees_with_the_exponential(plant, monkeypatch):
    t, x0 = np.linspace(0, 3, 13), np.cos(np.arange(plant.nstates) ** 2)
    u = np.ones((plant.ninputs, 1)) * np.sign(np.cos(3 * t))
    noisy = ref.rebuilt(plant, N=0.3 * sp.csr_array(plant.E), covariance=None)
    exact = noisy.simulate(t, u, x0, samples=4, seed=0)
    monkeypatch.setattr(response, "_EXPONENTIAL_SIZE", 0)
    assert gap(plant.simulate(t, u, x0).mean, forced(plant, t, u, x0)) < 1e-6
    assert gap(noisy.simulate(t, u, x0, samples=4, seed=0).mean, exact.mean) < 1e-3


def test_short_pulse_between_the_times():
    response = S(-1, 1, N=[]).simulate([0, 10], lambda t: 1.0 * (9.4321 < t < 9.4341))
    assert response.mean[0, 1] == pytest.approx(np.exp(-0.5659) - np.exp(-0.5679), rel=1e-6)


def test_function_that_is_rough_everywhere_warns():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="pass samples instead"):
        S(-1, 1, N=[]).simulate([0, 1], lambda t: rng.random())


@pytest.mark.parametrize("noise", [None, sb.CompoundPoisson(3)])
def test_error_curve_against_a_closed_form(noise):
    """The two differ in B alone, so the error is a geometric motion that keeps its sign."""
    plant, rom = S(-3, 1, N=0.2), S(-3, 0.5, N=0.2)
    error = plant.simulate_error(rom, UNIT, 1, noise=noise, samples=20_000, seed=0)
    exact = (1 - np.exp(-3 * UNIT)) / 6
    assert error.mean == pytest.approx(exact, abs=4 * error.stderr.max())
    assert 0 < error.step <= 0.1 and error.step_error <= 0.01


def test_error_curve_of_pure_noise():
    """A stiff state takes additive noise, so its mean distance from zero is √(2/π) deviations."""
    plant = S(np.diag([0, -1e4]), [0, 1], [0, 1], N=[[0, 0], [100, 0]])
    rom = plant.reduce_os(1, initial_states=[1, 0], horizon=1)
    error = plant.simulate_error(rom, UNIT, 0, [1, 0], samples=20_000, seed=0)
    assert error.mean[1:] == pytest.approx(np.sqrt(1 / np.pi), rel=0.025)


def test_pilot_stands_in_for_a_missing_reduced_model(monkeypatch):
    monkeypatch.setattr(step_control.Problem, "covariance", lambda self, mesh: None)
    plant = S([[0, 0, 0], [0, -1, 100], [1e-9, -100, -1]], [0, 0, 0], [0, 1, 0], N=np.eye(3, k=-2))
    ensemble = plant.simulate(UNIT, 0, [1, 0, 0], samples=8000, seed=0)
    assert gap(ensemble.std, ref.moments(plant, UNIT, np.array([1, 0, 0]), 0)[1]) < 0.06


def test_limit_of_work_and_its_remedies(monkeypatch):
    monkeypatch.setattr(step_control, "MOST_STEPS", 200)
    plant = S(-1, 1, N=1)
    with pytest.warns(UserWarning, match="stopped at its limit") as caught:
        ensemble = plant.simulate(UNIT, 1, 1, rtol=3e-4, samples=2)
    assert 3e-4 < ensemble.step_error < 0.01
    rtol, max_step = re.search(
        r"Pass rtol=(\S+) .* max_step=(\S+)", str(caught[0].message)
    ).groups()
    assert plant.simulate(UNIT, 1, 1, rtol=float(rtol), samples=2).step_error <= float(rtol)
    longer = plant.simulate(UNIT, 1, 1, rtol=3e-4, max_step=float(max_step), samples=2)
    assert longer.step_error <= 3e-4


def test_named_method_that_is_far_off_warns():
    with pytest.warns(UserWarning, match="far off.*'implicit-euler'.*0.98 times"):
        ensemble = SPRING.simulate(SPRING_TIME, 0, [1, 0], method="implicit-euler", seed=1)
    assert ensemble.std[0, -1] == pytest.approx(0.018, rel=0.2)
    assert ensemble.step == pytest.approx(0.1)
    with pytest.warns(UserWarning, match="far off.*increments"):
        SPRING.simulate(SPRING_TIME, 0, [1, 0], increments=np.zeros((2, 200, 1)))
    with pytest.warns(UserWarning, match="far off"):  # steps of h and h/2 would both give zero
        resonator().simulate(UNIT, 0, [1, 0], method="implicit-euler")
    with pytest.warns(UserWarning, match="far off"):
        SPRING.simulate_error(S(-1, 0, N=[None]), SPRING_TIME, 1, method="implicit-euler")
    SPRING.simulate(SPRING_TIME, 0, [1, 0], method="implicit-euler", max_step=1e-3, samples=2)


@pytest.mark.parametrize("method", ["implicit-euler", "itoEuler", "itoSRI2"])
def test_named_methods_report_their_error(method):
    a, n, h, k = -2.0, 0.8, 0.025, np.arange(41)
    factor = {"implicit-euler": 1 / (1 - h * a), "itoEuler": 1 + h * a}.get(method)
    noise = h * n**2 * (factor**2 if method == "implicit-euler" else 1)
    if method == "itoSRI2":
        factor, noise = 1 + h * a + (h * a) ** 2 / 2, noise + noise**2 / 2
    std = np.sqrt((factor**2 + noise) ** k - factor ** (2 * k))
    exact = ref.moments(S(a, 0, N=n), h * k, 1.0)
    error = max(gap(factor**k, exact[0]), gap(std, exact[1]))
    ensemble = S(a, 0, N=n).simulate(h * k, 0, 1, method=method, samples=2)
    assert ensemble.step_error == pytest.approx(error, abs=0.003)


@pytest.mark.parametrize(("seed", "method"), [(0, "auto"), (1, "auto"), (2, "implicit-euler")])
def test_heavy_tails_warn(seed, method):
    with pytest.warns(UserWarning, match="cannot be trusted"):
        options = {"seed": seed, "method": method, "max_step": 0.01, "rtol": 0.2}
        S(0, 0, N=1).simulate(np.linspace(0, 30, 31), 0, 1, **options)


@pytest.mark.parametrize("samples", [2, 10, 40, 1000])
@pytest.mark.parametrize("plant", [sb.models.stochastic_heat(5), SPRING, S(-1, 1, N=1)])
def test_ordinary_runs_raise_no_alarm(plant, samples):
    for seed in range(3):
        assert plant.simulate(3 * UNIT, 1, samples=samples, seed=seed).step_error <= 0.01


def test_times_in_single_precision():
    t = np.linspace(0, 0.3, 31, dtype=np.float32)
    plant = ref.random_system(0, 4)
    rom = plant.reduce_bt(2, horizon=0.3)
    assert plant.error_bound(rom, t, 1) == pytest.approx(plant.error_bound(rom, [0, 0.3], 1))
    assert plant.simulate_error(rom, t, 1, samples=2).bound == plant.error_bound(rom, t, 1)
    for options in ({"method": "itoEuler"}, {"method": "itoSRI2", "max_step": 0.005}, {}):
        single, double = (
            plant.simulate(time, 1, samples=2, seed=0, **options)
            for time in (t, np.linspace(0, 0.3, 31))
        )
        assert np.array_equal(single.time, t)
        assert single.mean == pytest.approx(double.mean, abs=1e-5)


def test_runs_without_the_compiler():
    code = (
        "import stochbilin as sb\n"
        "heat = sb.models.stochastic_heat(7)\n"
        "print(heat.simulate([0, 1], 1, max_step=0.002, seed=0).mean[0, 1])"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    found = subprocess.check_output([sys.executable, "-c", code], env=environment)
    compiled = sb.models.stochastic_heat(7).simulate([0, 1], 1, max_step=0.002, seed=0)
    assert float(found) == pytest.approx(compiled.mean[0, 1], rel=1e-10)


def test_papers_experiment_is_within_rtol():
    plant, t = sb.models.stochastic_heat(20).reduce_os(40), np.linspace(0, 0.25, 65)
    u = np.exp(-t / 2) * np.sin(10 * t)
    ensemble, _, std = without_sampling(plant, t, u)
    assert gap(std, plant.moments(t, u).std) <= ensemble.step_error <= 0.01


def many_sources():
    A = sp.block_diag([-sp.eye_array(70), [[-1, 100], [-100, -1]]], "csr")
    N = [sp.csr_array(([0.3], ([j], [j])), shape=A.shape) for j in range(70)]
    N.append(sp.csr_array(([0.6], ([71], [70])), shape=A.shape))
    return S(A, np.zeros(72), N=N), np.r_[np.ones(70), 0.3, 0], [70, 71]


def small_units():
    A, N = la.block_diag(-1, [[-1, 100], [-100, -1]], -np.eye(62)), np.zeros((2, 65, 65))
    N[0, 0, 0], N[1, 2, 1] = 0.1, 1.5
    return (
        S(A, np.zeros(65), np.eye(2, 65) * [[1], [1e5]], N=N),
        np.r_[1, 1e-5, [0] * 63],
        [0, 1, 2],
    )


def weak_source_of_a_growing_mode():
    A, N = la.block_diag(0, np.log(1e7) + 4, -np.eye(63)), np.zeros((2, 65, 65))
    N[0, 0, 0], N[1, 1, 0] = 0.3, 1e-7
    return S(A, np.zeros(65), np.r_[1, 1, [0] * 63], N=N), np.eye(65)[0], [0, 1]


@pytest.mark.parametrize("case", [many_sources, small_units, weak_source_of_a_growing_mode])
def test_no_source_of_noise_is_lost_in_the_reduced_model(case):
    plant, x0, states = case()
    A, B, C, N = ref.plain(plant)
    seen, block = C[:, states].any(axis=1), np.ix_(states, states)
    part = ref.Plain(A[block], B[states], C[seen][:, states], [M[block] for M in N])
    std = without_sampling(plant, UNIT, 0, x0)[2]
    assert gap(std[seen], ref.moments(part, UNIT, x0[states], 0)[1]) <= 0.01


def test_large_transient_does_not_hide_a_ripple():
    plant = S([[-1e6, 0], [0.1, -0.1]], [1e6, 0], [0, 1], N=[[0, 0], [1, 0]])
    assert_within(plant, UNIT, np.array([200, 0]), frequency=1280 * np.pi)


@pytest.mark.parametrize("method", ["auto", "implicit-euler"])
def test_what_cancels_to_rounding_raises_no_alarm(method):
    options = {"method": method, "max_step": 0.002 if method != "auto" else None, "seed": 0}
    bridge = S([[-3, 1], [1, -3]], [1, 1], [1, -1], N=0.3 * np.eye(2))
    flows = np.array([[-1, 2, 0], [1, -3, 0.7], [0, 1, -0.7]])
    for plant in (bridge, S(flows, [1, 0, 0], [1, 1, 1], N=0.3 * flows)):
        ensemble = plant.simulate(UNIT, 1, **options)
        assert ensemble.std.max() < 1e-14 and ensemble.step > 1e-3
    plant = ref.random_system(0, 3)
    error = plant.simulate_error(plant.reduce_bt(3), UNIT, 1, **options)
    assert error.mean.max() < 1e-12 and error.step > 1e-3


def test_unstable_mode_that_nothing_excites():
    plant = S(np.diag([-1, 10]), [1, 0], [1, 0], N=[])
    assert plant.simulate([0, 100], 1).mean[0, 1] == pytest.approx(1)
