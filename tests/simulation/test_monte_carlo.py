"""Stochastic simulation: paths, statistics, noise and convergence."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import sdeint

import stochbilin as sb

from ..data import paper
from ..reference import random_system
from ..steppers import reference_outputs, stepper  # noqa: F401

UNEVEN = np.array([0.3, 0.35, 0.4, 0.45, 0.7, 0.71, 0.76, 1.5])
EVEN = np.linspace(0, 1, 33)
GEOMETRIC = sb.StochasticLTI(-1, 0, N=0.8)


def forcing(t, samples, noises=2):
    rng = np.random.default_rng(0)
    dW = rng.standard_normal((samples, len(t) - 1, noises)) * np.sqrt(np.diff(t))[:, None]
    return rng.standard_normal((2, len(t))), dW


def with_feedthrough(plant, D):
    return sb.StochasticLTI(plant.A, plant.B, plant.C, D, N=plant.N, E=plant.E)


def pivoted_system():
    """Its E − hA has zeros on the diagonal."""
    plant, turn = (
        random_system(1, 9, sparse=True),
        sp.eye_array(9, format="csr")[np.roll(range(9), 4)],
    )
    A = sp.triu(plant.A, -1) - 3 * sp.eye_array(9)
    return sb.StochasticLTI(turn @ A, plant.B, plant.C, N=[plant.N[0], None], E=turn)


SYSTEMS = {
    "mass": with_feedthrough(random_system(0, 7, mass=True, sparse=True), np.ones((3, 2))),
    "state": random_system(2, 7, outputs=None, sparse=True, noisy_rows=2),
    "many outputs": random_system(3, 3, outputs=8, sparse=True),
    "pivoted": pivoted_system(),
}


@pytest.mark.usefixtures("stepper")
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.filterwarnings("ignore:The result is far off")
def test_paths_and_statistics_agree_with_a_plain_stepper(name):
    plant, (u, dW) = SYSTEMS[name], forcing(UNEVEN, 171)
    x0 = np.arange(plant.nstates)
    exact = reference_outputs(plant, UNEVEN, u, x0, dW)
    ensemble = plant.simulate(UNEVEN, u, x0, increments=dW, keep=140)
    assert ensemble.samples == 171
    assert ensemble.paths == pytest.approx(exact[:, :140], abs=1e-11)
    assert ensemble.mean == pytest.approx(exact.mean(axis=1), abs=1e-11)
    assert ensemble.std == pytest.approx(exact.std(axis=1, ddof=1), abs=1e-11)
    assert ensemble.stderr == pytest.approx(ensemble.std / np.sqrt(171))


@pytest.mark.usefixtures("stepper")
@pytest.mark.filterwarnings("ignore:The result is far off")
def test_errors_agree_with_a_plain_stepper():
    plant, (u, dW) = SYSTEMS["mass"], forcing(UNEVEN, 70)
    empty = sb.StochasticLTI(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((3, 0)), N=[None, None])
    roms = [plant.reduce_os(3), SYSTEMS["pivoted"], empty, plant.reduce_bt(2)]
    full = reference_outputs(plant, UNEVEN, u, 0, dW)
    errors = plant.simulate_error(roms, UNEVEN, u, increments=dW)
    for rom, error in zip(roms, errors, strict=True):
        exact = np.linalg.norm(full - reference_outputs(rom, UNEVEN, u, 0, dW), axis=0)
        assert error.mean == pytest.approx(exact.mean(axis=0), abs=1e-11)
        assert error.stderr == pytest.approx(exact.std(axis=0, ddof=1) / np.sqrt(70), abs=1e-11)
    assert [error.bound is None for error in errors] == [False, True, True, False]


@pytest.mark.usefixtures("stepper")
def test_state_error_starts_at_the_restricted_state():
    plant, x0 = SYSTEMS["mass"], np.arange(7.0)
    rom = plant.reduce_bt(3, initial_states=x0)
    error = plant.simulate_error(rom, EVEN, 1, x0, of="state", samples=40)
    start = rom.projection.lift(rom.projection.restrict(x0))
    assert error.mean[0] == pytest.approx(np.linalg.norm(x0 - start))
    assert error.bound is None


@pytest.mark.usefixtures("stepper")
def test_max_step_is_a_finer_grid():
    plant, fine = SYSTEMS["state"], np.linspace(0, 1, 601)
    coarse = plant.simulate([0, 0.5, 1], np.cos, samples=5, seed=3, max_step=1 / 600)
    exact = plant.simulate(fine, np.cos, samples=5, seed=3)
    assert coarse.paths == pytest.approx(exact.paths[..., ::300], abs=1e-12)


@pytest.mark.usefixtures("stepper")
def test_large_mean_does_not_swallow_a_small_variance():
    plant = sb.StochasticLTI(sp.csr_array((1, 1)), 0, N=1e-9)
    ensemble = plant.simulate([0, 1], 0, 1e9, samples=4000, seed=0, keep=4000)
    assert ensemble.std[0, 1] == pytest.approx(
        (ensemble.paths[0, :, 1] - 1e9).std(ddof=1), rel=1e-6
    )
    assert ensemble.std[0, 1] == pytest.approx(1, rel=0.05)


@pytest.mark.filterwarnings("ignore:The result is far off")
def test_papers_mean_errors():
    plant, published = sb.models.stochastic_heat(20), paper("mean_error")
    t = published["time"]
    roms = plant.reduce_os(25), plant.reduce_bt(25)
    errors = plant.simulate_error(
        roms, t, np.exp(-t / 2) * np.sin(10 * t), samples=3000, seed=0, method="implicit-euler"
    )
    for error, name, bound in zip(errors, ["os", "bt"], [3.0242e-3, 3.1186e-3], strict=True):
        # The tails are heavy, so single paths move either curve by some percent for a while.
        gaps = abs(error.mean - published[name])
        assert np.mean(gaps <= 3 * error.stderr + 1e-12) > 0.85
        assert np.all(gaps <= 3 * error.stderr + 0.05 * published[name] + 1e-12)
        assert error.bound == pytest.approx(bound, rel=1e-4)


def test_compiled_kernel_is_chosen_and_works_without_a_cache(tmp_path):
    """Numba then looks only in NUMBA_CACHE_DIR, which lies below a file."""
    (tmp_path / "file").touch()
    code = (
        "import sys, stochbilin as sb; heat = sb.models.stochastic_heat(20)\n"
        "run = lambda samples: heat.simulate([0, 1], 1, max_step=0.01, samples=samples, seed=0)\n"
        "few = run(10); assert 'numba' not in sys.modules\n"
        "many = run(600); assert 'numba' in sys.modules\n"
        "assert abs(few.paths - many.paths).max() < 1e-13"
    )
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CPU_NAME": "generic",
    }
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | settings).returncode == 0


def test_memory_does_not_grow_with_samples():
    def peak(samples):
        tracemalloc.start()
        SYSTEMS["mass"].simulate(EVEN, 1, samples=samples)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100_000)  # compiles the kernel
    assert peak(100_000) < 1.5 * peak(10_000)


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("method", "order"), [("implicit-euler", 0.5), ("itoEuler", 0.5), ("itoSRI2", 1)]
)
def test_strong_order(method, order):
    counts, samples = np.array([16, 32, 64, 128]), 150
    dW = np.random.default_rng(0).standard_normal((samples, 128)) / np.sqrt(128)
    exact = np.exp(-1 - 0.8**2 / 2 + 0.8 * dW.sum(axis=1))
    errors = []
    for count in counts:
        increments = dW.reshape(samples, count, -1).sum(axis=2)[..., None]
        options = {"increments": increments, "keep": samples, "method": method}
        paths = GEOMETRIC.simulate([0, 1], 0, 1, max_step=1 / count, **options).paths
        errors.append(abs(paths[0, :, 1] - exact).mean())
    assert fitted_order(1 / counts, errors) == pytest.approx(order, abs=0.15)


@pytest.mark.filterwarnings("ignore:The result is far off")
def test_weak_order():
    plant, steps, errors = sb.StochasticLTI(-2, 0, N=0.5), [1 / 8, 1 / 16, 1 / 32], []
    for step in steps:
        ensemble = plant.simulate(
            [0, 1], 0, 1, max_step=step, samples=200_000, seed=0, method="implicit-euler"
        )
        square = ensemble.mean[0, 1] ** 2 + ensemble.std[0, 1] ** 2
        errors.append(abs(square - np.exp(-4 + 0.25)))
    assert fitted_order(steps, errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("method", "noises"), [("itoEuler", 2), ("itoSRI2", 1)])
@pytest.mark.filterwarnings("ignore:The result is far off")
def test_paths_agree_with_sdeint(method, noises):
    plant, (u, dW) = random_system(0, 4, noises=noises, mass=True), forcing(EVEN, 3, noises)
    A, B, *N = (np.linalg.solve(plant.E, M) for M in (plant.A, plant.B, *plant.N))
    paths = plant.simulate(EVEN, u, 1, increments=dW, method=method).paths
    for k, path in enumerate(dW):
        extra = {"I": (path[:, :, None] ** 2 - 1 / 32) / 2} if method == "itoSRI2" else {}
        states = getattr(sdeint, method)(
            lambda x, t: A @ x + B @ u[:, round(32 * t)],
            lambda x, t: np.column_stack([M @ x for M in N]),
            np.ones(4),
            EVEN,
            dW=path,
            **extra,
        )
        assert paths[:, k] == pytest.approx(plant.C @ states.T, abs=1e-11)


@pytest.mark.parametrize("method", ["itoEuler", "itoSRI2"])
def test_models_share_increments_and_iterated_integrals(method):
    plant = random_system(0, 4, covariance=True)
    error = plant.simulate_error(plant.reduce_bt(4), EVEN, 1, samples=5, method=method)
    assert error.mean.max() < 1e-11


def coin(rng, step, shape):
    return np.sqrt(step) * rng.choice([-1, 1], shape)


NOISES = pytest.mark.parametrize("noise", [None, sb.CompoundPoisson(30), coin])


@NOISES
@pytest.mark.parametrize("covariance", [[[1, 0.6], [0.6, 2]], np.ones((2, 2))])
def test_statistics_agree_with_the_moments(noise, covariance):
    plant = random_system(4, 4, covariance=covariance, coupling=0.2, mass=True)
    t = np.linspace(0, 0.5, 5)
    ensemble = plant.simulate(t, np.cos, 1, samples=6000, seed=1, max_step=0.002, noise=noise)
    moments = plant.moments(t, np.cos, 1)
    assert ensemble.mean == pytest.approx(moments.mean, abs=4 * ensemble.stderr.max())
    assert ensemble.std == pytest.approx(moments.std, rel=0.06, abs=1e-12)


@NOISES
@pytest.mark.parametrize("seed", range(3))
def test_error_stays_under_its_bound(noise, seed):
    plant, t = random_system(seed, 8, covariance=True, mass=bool(seed)), np.linspace(0, 3, 151)
    roms = [plant.reduce_os(3), plant.reduce_bt(3), plant.reduce_h2(3)]
    for of in ("output", "state"):
        errors = plant.simulate_error(
            roms, t, np.exp(-t) * [[1], [-2]], of=of, samples=300, noise=noise, seed=0
        )
        for error in errors:
            assert error.bound / 20 < error.mean.max() < error.bound


def test_error_of_an_unstable_system_stays_under_the_horizons_bound():
    plant = random_system(0, 6, coupling=2)
    rom = plant.reduce_bt(3, horizon=1)
    error = plant.simulate_error(rom, np.linspace(0, 1, 201), 1, seed=0)
    assert error.bound / 20 < error.mean.max() < error.bound
    assert plant.simulate_error(rom, [0, 1, 2], 1, samples=2).bound is None


def test_seeds():
    def ends(**options):
        return GEOMETRIC.simulate([0, 0.1], 0, 1, keep=100, **options).paths[0, :, 1]

    assert not set(ends(seed=1)) & set(ends(seed=2))
    assert len(set(ends(seed=1))) == 100
    assert ends(seed=1, samples=50) == pytest.approx(ends(seed=1)[:50], rel=1e-14)
    assert np.array_equal(*(ends(seed=np.random.default_rng(1)) for _ in range(2)))
    unseeded = GEOMETRIC.simulate([0, 0.1], 0, 1, keep=100)
    assert np.array_equal(ends(seed=unseeded.seed), unseeded.paths[0, :, 1])


@pytest.mark.parametrize("method", ["implicit-euler", "itoEuler", "itoSRI2"])
def test_systems_without_noise_inputs_or_states(method):
    quiet = sb.StochasticLTI(-1, np.zeros((1, 0)), N=[])
    ensemble = quiet.simulate([0, 0.1, 0.2], 0, 1, max_step=1e-3, samples=2, method=method)
    assert ensemble.mean[0] == pytest.approx(np.exp(-ensemble.time), rel=1e-3)
    assert not ensemble.std.any()
    gain = sb.StochasticLTI(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 3, N=[None])
    assert gain.simulate([0, 1], [1, 2], samples=1, method=method).mean.tolist() == [[3, 6]]


def test_progress_bar_on_request(capsys):
    GEOMETRIC.simulate([0, 1])
    assert capsys.readouterr().err == ""
    GEOMETRIC.simulate([0, 1], progress=True)
    assert "1000/1000" in capsys.readouterr().err
