"""The methods of `StateSpace` that keep the noise: responses, indexing, append and minreal."""

import pickle
import sys
from copy import copy

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb

from .. import forced
from .. import reference as ref

TIME = np.linspace(0, 1, 4)
NOISY = forced.random_system(1, 3, mass=True, covariance=True)
BILINEAR = ref.random_system(2, 3, mass=True, bilinear=True)
each_class = pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])


def assert_moments(found, expected, rows=slice(None)):
    assert_allclose([found.mean[rows], found.std[rows]], expected, atol=1e-5)


def exact(system, **options):
    return np.array(forced.moments(system, TIME, **options))


def test_steps_keep_all_noise():
    found = NOISY.step_response(TIME, X0=[1, 0, -1])
    assert found.output_labels[:3] == ["y[0] from u[0]", "y[0] from u[1]", "y[1] from u[0]"]
    for i, u in enumerate(np.eye(2)):
        assert_moments(found, exact(NOISY, x0=np.array([1, 0, -1]), u=u), slice(i, None, 2))
    one = NOISY.step_response(1, input="u[1]", output=2, T_num=4)
    assert_moments(one, exact(NOISY, u=np.array([0, 1]))[:, 2:])
    assert one.output_labels == ["y[2]"]


def test_free_and_forced_responses_keep_all_noise():
    assert_moments(NOISY.initial_response(TIME, 1), exact(NOISY, x0=1, u=0))
    found = NOISY.forced_response(T=TIME, U=lambda t: np.cos([2 * t, 2 * t]), X0=1)
    assert_moments(found, exact(NOISY, x0=1, frequency=2))


def test_an_impulse_is_refused_only_where_it_meets_nu():
    plant = forced.rebuilt(NOISY, Nu=[Nu * [0, 1] for Nu in NOISY.Nu])
    start = la.solve(plant.E, plant.B[:, 0])
    assert_moments(plant.impulse_response(TIME, input=0), exact(plant, x0=start, u=0))
    with pytest.raises(sb.InputError, match=r"infinite variance.*forced_response"):
        plant.impulse_response(TIME)
    pulse = sb.StochasticLTI(0, 1, Nu=1).forced_response([0, 0.1, 0.2, 1], [0, 10, 0, 0])
    assert_allclose([pulse.mean[0, -1], pulse.std[0, -1] ** 2], [1, 20 / 3], rtol=1e-5)


def test_an_impulse_through_d_is_reported():
    with pytest.warns(UserWarning, match="leaves out the impulse that D passes"):
        sb.StochasticLTI(-1, 1, 1, 1, N=0.5).impulse_response(TIME)


def test_a_bilinear_step_changes_the_drift():
    A, B, C, N = ref.plain(BILINEAR)
    found = BILINEAR.step_response(TIME)
    for i in range(2):
        expected = ct.step_response(ct.ss(A + N[i], B[:, [i]], C, 0), TIME)
        assert_allclose(found.y[:, i], expected.y[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("step_response", {}),
        ("step_response", {"input": 1, "output": 0}),
        ("impulse_response", {"output": 2}),
        ("initial_response", {"X0": [1, 2, 3]}),
        ("forced_response", {"U": [TIME, 1 - TIME]}),
    ],
)
def test_responses_without_n_are_those_of_control(method, options):
    matrices = BILINEAR.A, BILINEAR.B, BILINEAR.C
    expected = getattr(BILINEAR.to_statespace(), method)(TIME, **options)
    moments, response = (
        getattr(cls(*matrices, E=BILINEAR.E, N=[]), method)(TIME, **options)
        for cls in (sb.StochasticLTI, sb.BilinearSystem)
    )
    assert_allclose(response.outputs, expected.outputs, atol=1e-6, strict=True)
    assert_allclose(response.states, expected.states, atol=1e-6, strict=True)
    assert_allclose(moments.mean.reshape(expected.y.shape), expected.y, atol=1e-6)
    assert not moments.std.any()


@pytest.mark.parametrize("rate", [1e-9, 1e9])
def test_default_times_show_the_transient(rate):
    def times(A):
        system = sb.StochasticLTI(rate * np.array(A), [0, rate], [1, 0], G=[0, rate**0.5])
        return rate * system.step_response(T_num=2).time[-1]

    assert times([[0, 1], [-4, -2]]) == pytest.approx(np.log(1000))
    assert times([[0, 1], [0, -2]]) == pytest.approx(np.log(1000) / 2)
    assert times([[1, 1], [0, -2]]) == pytest.approx(np.log(1000))
    assert times([[-1, 1e-3], [0, -1e3]]) == pytest.approx(np.log(1000))


def test_default_times_follow_n_and_resolve_oscillations():
    assert sb.BilinearSystem(-1, 1, N=0.9).step_response(T_num=2).time[-1] > 50
    time = sb.StochasticLTI([[0, 1], [-1, 0]], [0, 0], G=[0, 1]).initial_response().time
    assert time[-1] == pytest.approx(100 * np.pi)
    assert time[1] < 2 * np.pi / 20


@pytest.mark.parametrize("term", ["G", "Nu"])
def test_default_times_wait_for_modes_that_only_noise_excites(term):
    plant = sb.StochasticLTI(np.diag([-1, -0.01]), [1, 0], **{term: [[0], [1]]})
    assert plant.step_response(T_num=2).std[1, -1] == pytest.approx(50**0.5, rel=1e-4)


def test_indexing_keeps_each_input_with_its_terms():
    assert_allclose(exact(NOISY[[2, 0], 1]), exact(NOISY, u=np.array([0, 1]))[:, [2, 0]])
    x, swapped = np.array([1, 2, 3]), BILINEAR["y[1]", ::-1]
    assert_allclose(swapped.dynamics(0, x, [5, 7]), BILINEAR.dynamics(0, x, [7, 5]))
    assert_allclose(BILINEAR[:, 1].dynamics(0, x, [5]), BILINEAR.dynamics(0, x, [0, 5]))
    assert (swapped.input_labels, swapped.output_labels) == (["u[1]", "u[0]"], ["y[1]"])


def test_append_keeps_all_noise():
    other = forced.random_system(3, 2, covariance=NOISY.covariance, sparse=True)
    both = exact(NOISY.append(other), u=np.array([1, 2, 3, 4]))
    assert_allclose(both[:, :3], exact(NOISY, u=np.array([1, 2])), atol=1e-7)
    assert_allclose(both[:, 3:], exact(other, u=np.array([3, 4])), atol=1e-7)


def test_append_keeps_each_input_with_its_n():
    other, lag = sb.BilinearSystem(-1, 2, N=3), ct.ss(-4, 1, 1, 0)
    joined, x = ct.append(BILINEAR, 2, other, lag), np.arange(1.0, 6)
    expected = [*BILINEAR.dynamics(0, x[:3], [1, 2]), -4 + 2 * 4 + 3 * 4 * 4, -4 * 5 + 5]
    assert_allclose(joined.dynamics(0, x, x), expected)
    assert joined.output(0, x, x)[3] == 6


@given(st.integers(0, 10**6), st.sampled_from(forced.KINDS), st.booleans())
def test_minreal_removes_a_hidden_copy_and_keeps_the_response(seed, kind, mass):
    plant = forced.random_system(seed, 3, kind, mass=mass, covariance=True)
    small = (plant + plant).minreal()
    assert small.nstates == 3
    assert_allclose(exact(small), 2 * exact(plant), atol=1e-6)


@pytest.mark.parametrize("noise", [{"N": [[0, 0], [1, 0]]}, {"G": [0, 1]}, {"Nu": [[0], [1]]}])
def test_minreal_keeps_a_state_that_only_noise_reaches(noise):
    plant = sb.StochasticLTI(np.diag([-1, -2]), [1, 0], [1, 1], **noise)
    assert (plant.minreal().nstates, plant.to_statespace().minreal().nstates) == (2, 1)


def test_minreal_of_a_system_without_response():
    nothing = (NOISY - NOISY).minreal()
    assert (nothing.nstates, nothing.nnoises, nothing.poles().size) == (0, 2, 0)
    assert not nothing.step_response(TIME).std.any()


@each_class
def test_minreal_without_n_is_that_of_control(cls):
    linear = ct.ss(ct.tf([1, 2], [1, -1])) * ct.ss(ct.tf(1, [1, 5, 6]))
    small = cls.from_statespace(linear, []).minreal()
    assert small.nstates == linear.minreal().nstates == 2
    assert_allclose(small([0, 1j]), linear([0, 1j]))


def test_minreal_keeps_a_state_in_small_units():
    A, B, C = np.diag([-1, -2]), [1, 1e-15], [1, 1e15]
    with pytest.warns(UserWarning, match="kept states that look negligible"):
        assert sb.StochasticLTI(A, B, C, N=[]).minreal().dcgain() == pytest.approx(1.5)


def test_minreal_of_a_large_system_follows_the_pattern():
    n = 6000
    A, half = sp.diags_array(-np.arange(1.0, n + 1)), np.arange(n) % 2
    with pytest.warns(UserWarning, match="may not be minimal"):
        small = sb.StochasticLTI(A, half, np.ones(n), N=[]).minreal()
    assert sp.issparse(small.A)
    assert_array_equal(small.A.diagonal(), A.diagonal()[1::2])
    assert small.state_labels[:2] == ["x[1]", "x[3]"]


@each_class
def test_only_continuous_time(cls):
    assert cls(-1, 1, N=0.5, dt=0).isctime(strict=True)
    for dt in (0.1, True, None):
        with pytest.raises(sb.InputError, match="dt must be 0"):
            cls(-1, 1, N=0.5, dt=dt)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: NOISY.step_response(squeeze=True), TypeError, "Unexpected keyword.*squeeze"),
        (lambda: NOISY.step_response(TIME, T=TIME), TypeError, "another name for timepts"),
        (lambda: NOISY.step_response(-1), sb.InputError, "timepts must be a positive"),
        (lambda: NOISY.step_response(T_num=1), sb.InputError, "timepts_num"),
        (lambda: NOISY.step_response(input=2), sb.InputError, "out of range"),
        (lambda: BILINEAR.initial_response(X0=[1, 2]), sb.InputError, "initial_state"),
        (NOISY.forced_response, sb.InputError, "timepts"),
        (lambda: NOISY.minreal(1), sb.InputError, "tol is relative"),
        (lambda: NOISY.append(BILINEAR), sb.InputError, "cannot be connected"),
        (lambda: BILINEAR.append(NOISY), sb.InputError, "not a StochasticLTI"),
        (lambda: BILINEAR[0], sb.InputError, "two indices"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_response_is_one_of_control():
    response = BILINEAR.simulate(TIME, 1)
    assert type(copy(response)) is type(response(squeeze=False)) is type(response)
    restored = pickle.loads(pickle.dumps(response))
    assert type(restored) is ct.TimeResponseData
    assert_array_equal(restored.outputs, response.outputs)


def test_tables():
    mean, paths = np.arange(8.0).reshape(2, 4), np.arange(24.0).reshape(2, 3, 4)
    ensemble = sb.Ensemble(TIME, mean, 2 * mean, paths, 16, 1, ["b", "a"], "plant")
    table = ensemble.to_pandas()
    assert list(table) == ["time", "output", "mean", "std", "stderr"]
    assert list(table.iloc[6]) == [TIME[2], "a", 6, 12, 3]
    moments = sb.Moments(TIME, mean, 2 * mean, ["b", "a"], "plant")
    assert moments.to_pandas().equals(table.drop(columns="stderr"))
    assert_array_equal(ensemble.to_response().to_pandas()["a"], paths[1].ravel())
    error = sb.SimulatedError(TIME, mean[0], mean[1], None, 1, envelope=2 * TIME).to_pandas()
    assert dict(error.iloc[-1]) == {"time": 1, "mean": 3, "stderr": 7, "envelope": 2}


def test_tables_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sb.SimulatedError(TIME, TIME, TIME, None, 1).to_pandas()
