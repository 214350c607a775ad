"""Bad and awkward arguments of the simulations."""

import re

import numpy as np
import pytest

import stochbilin as sb

from ..reference import random_system

NOISY, BILINEAR = random_system(0, 3), random_system(0, 3, bilinear=True)
T = [0, 0.1, 0.2]


def refused(word, function, *arguments, **options):
    with pytest.raises(ValueError, match=word) as caught:
        function(*arguments, **options)
    return isinstance(caught.value, sb.StochbilinError)


@pytest.mark.parametrize("simulate", [NOISY.simulate, NOISY.moments, BILINEAR.simulate])
@pytest.mark.parametrize(
    ("name", "value"),
    [("timepts", t) for t in ([], [0], 1, [0, 0], [1, 0], [[0, 1]], [0, np.inf], [0, 1j], "ab")]
    + [("inputs", u) for u in (np.nan, 1j, [1, 2, 3], np.ones((3, 2)), [[1, 2, 3], [1]], None)]
    + [("inputs", lambda t, value=value: value) for value in (np.nan, [1, 2, 3], 1j, None)]
    + [("initial_state", x) for x in ([1, 2], np.inf, 1j, np.eye(3))],
)
def test_signals(simulate, name, value):
    assert refused(name, simulate, **({"timepts": T} | {name: value}))


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "samples": [0, -1, 2.5, "9", True],
        "seed": [-1, 0.5, "a"],
        "method": ["euler", None],
        "rtol": [0, 1, np.nan, "a"],
        "max_step": [0, -1, np.nan, 1e-15],
        "keep": [-1, 0.5],
        "increments": [np.ones((4, 2)), np.ones((4, 3, 2)), np.full((4, 2, 2), np.nan)],
        "noise": ["wiener", sb.CompoundPoisson, lambda *_: 0, lambda r, s, n: np.full(n, np.nan)],
        "executor": [2, "dask"],
        "progress": ["yes"],
    }.items(),
)
def test_options_of_stochastic_runs(name, values):
    for value in values:
        assert refused(name, NOISY.simulate, T, **{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [("method", "euler"), ("max_step", 0), ("rtol", 0), ("rtol", 1e-20), ("atol", -1)],
)
def test_options_of_bilinear_runs(name, value):
    assert refused(name, BILINEAR.simulate, T, **{name: value})


def test_combinations_that_are_not_valid():
    dW, jumps = np.zeros((4, 2, 2)), sb.CompoundPoisson(1)
    assert refused("rate", sb.CompoundPoisson, 0)
    assert refused("Wiener", NOISY.simulate, T, method="itoSRI2", noise=jumps)
    assert refused("equal steps", NOISY.simulate, [0, 0.1, 1], method="itoEuler")
    assert refused("not both", NOISY.simulate, T, increments=dW, noise=jumps)
    assert refused("samples is 5", NOISY.simulate, T, increments=dW, samples=5)
    assert refused("initial_state", NOISY.simulate_error, random_system(1, 2), T, 0, 1)
    assert refused("noises", NOISY.simulate_error, random_system(1, 2, noises=1), T)
    assert refused("rom", NOISY.simulate_error, BILINEAR, T)
    assert refused(
        "singular", sb.StochasticLTI(2, 1, N=1).simulate, [0, 0.5], method="implicit-euler"
    )


def test_result_that_cannot_fit_is_refused_up_front():
    t = np.linspace(0, 1, 10**4)
    assert refused("Lower keep", NOISY.simulate, t, samples=10**9, keep=10**9)
    assert refused("fewer timepts", sb.models.stochastic_heat(300).simulate, np.arange(10**6))
    assert refused("fewer timepts", sb.models.bilinear_heat(300).simulate, np.arange(10**6))


def test_uneven_grid():
    t = np.array([0, 0.1, 1])
    ensemble = sb.StochasticLTI(-1, 1, N=[]).simulate(t, 0, 1, max_step=1e-3, samples=2)
    assert ensemble.mean[0] == pytest.approx(np.exp(-t), rel=1e-3)


@pytest.mark.parametrize("method", ["itoEuler", "itoSRI2"])
@pytest.mark.parametrize(("N", "step", "stable"), [(0, 0.01, 2e-3), (30, 1.6e-3, 1.1e-3)])
@pytest.mark.filterwarnings("ignore:The result is far off", "ignore:This sample of 2 paths")
def test_explicit_scheme_names_its_stable_step(method, N, step, stable):
    """E x² is multiplied by (1 + hA)² + hN² in each of Euler's steps."""
    plant, t = sb.StochasticLTI(-1000, 1, N=N), step * np.arange(21)
    with pytest.warns(RuntimeWarning, match="blow up") as caught:
        plant.simulate(t, 0, 1, method=method, samples=2)
    named = float(re.search(r"steps below (\S+),", str(caught[0].message))[1])
    assert named == pytest.approx(stable, rel=0.01)
    assert (
        abs(
            plant.simulate(t, 0, 1, method=method, samples=2, seed=0, max_step=named / 2).mean[
                0, -1
            ]
        )
        < 1
    )


def test_overflow_is_an_error():
    t = np.linspace(0, 10, 1001)
    with pytest.raises(sb.ConvergenceError, match=r"steps below 0\.002"):
        sb.StochasticLTI(-1000, 1, N=1).simulate(t, 0, 1, method="itoEuler", samples=2)
    with pytest.raises(sb.ConvergenceError, match="unstable"):
        sb.StochasticLTI(90, 1, N=1).simulate(t, 0, 1)


def test_arguments_are_not_changed_or_kept():
    t, u, x0, dW = np.array(T), np.ones((2, 3)), np.ones(3), np.ones((4, 2, 2))
    for value in (t, u, x0, dW):
        value.flags.writeable = False
    results = NOISY.simulate(t, u, x0, increments=dW), BILINEAR.simulate(t, u, x0)
    assert not any(np.shares_memory(result.time, t) for result in results)


def test_bad_gamma_is_refused_also_where_no_bound_applies():
    assert refused("gamma", BILINEAR.simulate_error, BILINEAR, T, 1, 1, gamma="least")


def test_error_survives_a_bound_that_is_refused():
    plant = sb.StochasticLTI(1, 1, N=0.1)
    rom = sb.StochasticLTI(-1, 1, N=0.1).reduce_os(1, horizon=1e4)
    with pytest.warns(UserWarning, match="without a bound.*overflows"):
        assert plant.simulate_error(rom, T, 1, samples=2).bound is None


@pytest.mark.filterwarnings("ignore:The result is far off")
def test_reduced_model_with_noises_that_are_zero():
    plant, rom = sb.StochasticLTI(-1, 1, N=[]), sb.StochasticLTI(-2, 1, N=[None, None])
    error = plant.simulate_error(rom, T, 1, samples=2, method="itoEuler")
    assert error.mean == pytest.approx([0, 0, 0.01])


@pytest.mark.parametrize("size", [1e-200, 1e-160, 1e160, 1e200])
def test_sizes_whose_variances_are_out_of_range(size):
    plant = sb.StochasticLTI(-1, 1, N=1)
    for call in (plant.simulate, plant.moments, lambda *run: plant.simulate_error(plant, *run)):
        with pytest.raises(sb.InputError, match=r"inputs has the size .* Change the units"):
            call([0, 1], lambda t: size * np.sin(t))
        with pytest.raises(sb.InputError, match="initial_state has the size"):
            call([0, 1], 0, size)


def test_the_tail_of_a_pulse_is_not_taken_for_its_size():
    def pulse(t):
        return np.exp(-(((t - 0.5 - 1 / 256) / 2e-4) ** 2))

    mean = sb.StochasticLTI(0, 1, N=[]).simulate([0, 1], pulse).mean
    assert mean[0, -1] == pytest.approx(2e-4 * np.pi**0.5)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_bilinear_error_of_extreme_size(size):
    plant, nothing = sb.BilinearSystem(-1, 1, N=[]), sb.BilinearSystem(-1, 0, N=[])
    error = plant.simulate_error(nothing, [0, 1], size)
    assert error.mean[-1] / size == pytest.approx(1 - np.exp(-1))
    with pytest.raises(sb.InputError, match="N times inputs has the size"):
        sb.BilinearSystem(-1, 1, N=1).simulate([0, 1], lambda t: 1e200 * np.sin(t))
