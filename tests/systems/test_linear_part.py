"""Poles, zeros and gains, against python-control and closed forms."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb

from .. import forced
from .. import reference as ref
from ..data import shared

each_class = pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])
PLANT = sb.StochasticLTI(-1, 1, N=0.5)
WIDE = sb.StochasticLTI(-1, [[1, 2]], N=0.5)


def assert_same_set(found, expected, rtol=1e-8):
    assert len(found) == len(expected)
    for one, other in [(found, expected), (expected, found)]:
        for value in one:
            assert abs(other - value).min() <= rtol * abs(value)


def realized(transfer):
    return sb.StochasticLTI.from_statespace(ct.ss(transfer), [])


def line(n):
    """Return diffusion between two insulated ends."""
    middle = np.r_[-1, -2 * np.ones(n - 2), -1]
    return sp.diags_array([np.ones(n - 1), middle, np.ones(n - 1)], offsets=[-1, 0, 1])


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(-9, 9), st.integers(0, 6))
def test_the_linear_part_in_any_units(seed, bilinear, sparse, speed, spread):
    base = ref.random_system(seed, 4, outputs=2, mass=True, bilinear=bilinear)
    linear = ct.ss(*ref.plain(base)[:3], [[1, 0], [0.5, 2]])
    rate, units = 10.0**speed, np.logspace(-spread, spread, 4)[:, None]
    store = sp.csr_array if sparse else np.asarray
    A, E = (store(units * M / units.T) for M in (rate * base.A, base.E))
    system = type(base)(A, rate * units * base.B, base.C / units.T, linear.D, N=[], E=E)
    points = np.array([0, 0.3j, 1 + 2j])
    assert_same_set(system.poles() / rate, linear.poles())
    assert_same_set(system.zeros() / rate, linear.zeros())
    assert_allclose(system(rate * points), linear(points), rtol=1e-8)
    assert_allclose(system.dcgain(), linear.dcgain(), rtol=1e-8)


def test_noise_plays_no_part_and_shapes_are_those_of_control():
    whole = forced.random_system(0, 4, mass=True, covariance=True)
    for system in (whole, whole[0, :], whole[1, 0]):
        linear = system.to_statespace()
        assert_allclose(system.damp(), linear.damp())
        assert np.shape(system.dcgain()) == np.shape(linear.dcgain())
        for squeeze in (None, True, False):
            for x in (1j, [1j], [1j, 2]):
                assert_allclose(system(x, squeeze), linear(x, squeeze), strict=True)
            ours, theirs = (it.frequency_response([2, 1], squeeze) for it in (system, linear))
            for found, expected in zip(ours, theirs, strict=True):
                assert_allclose(found, expected, strict=True)
    assert type(pickle.loads(pickle.dumps(ours))) is ct.FrequencyResponseData


def test_a_lightly_damped_plant():
    file = scipy.io.loadmat(shared("slicot/CDplayer.mat"))
    A, B, C = (ref.dense(file[key]) for key in "ABC")
    plant, linear = sb.StochasticLTI(A, B, C, N=[]), ct.ss(A, B, C, 0)
    response = plant.frequency_response()
    assert_allclose(response.frdata[..., ::20], linear(1j * response.omega[::20]), rtol=1e-7)
    assert response.magnitude.max() == pytest.approx(ct.linfnorm(linear[0, 0])[0], rel=1e-2)
    assert_same_set(plant.zeros(), linear.zeros())
    assert plant[0, 0].bandwidth() == pytest.approx(linear[0, 0].bandwidth(), rel=1e-9)


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_static_gains_with_poles_at_zero(rate, unit):
    def gains(A, B):
        T, inverse = np.diag([1, unit]), np.diag([1, 1 / unit])
        return sb.StochasticLTI(rate * T @ A @ inverse, rate * T @ B, inverse, N=[]).dcgain()[:, 0]

    assert_allclose(gains([[0, 1], [0, -1]], [0, 1]), [np.inf, 1])
    assert_allclose(gains([[0, 1], [0, 0]], [0, 1]), [np.inf, np.inf])
    assert_allclose(gains([[-1, 1], [1, -1]], [1, -1]), [0.5, -0.5])


def test_a_faint_integrator_counts():
    assert sb.StochasticLTI(np.diag([0, -1]), [1e-9, 1], [1, 1], N=[]).dcgain() == np.inf


def test_a_large_rod_that_keeps_its_heat():
    n = 6000
    ends = np.zeros((n, 2))
    ends[0], ends[-1, 1] = 1, -1
    rod = sb.BilinearSystem(line(n), ends, ends.T, N=[])
    assert_allclose(rod.dcgain(), [[np.inf, (n - 1) / 2], [(n - 1) / 2, n - 1]], rtol=1e-8)
    for method in (rod.poles, rod.zeros, rod.damp):
        with pytest.raises(sb.InputError, match="Reduce the system first"):
            method()
    values = ct.frequency_response(rod, [1.0]).frdata[0, 0]
    root = 1 + 0.5j + np.sqrt((1 + 0.5j) ** 2 - 1)  # by which a wave falls from cell to cell
    assert_allclose(values, 1 / (root - 1))


def test_default_frequencies_of_a_large_plant_span_its_poles():
    poles = np.geomspace(1e3, 1e6, 1100)
    omega = sb.StochasticLTI(sp.diags_array(-poles), poles, poles, N=[]).frequency_response().omega
    assert_allclose(omega[[0, -1]], [1e2, 1e7])


@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_bandwidth(rate):
    lag = sb.StochasticLTI(-rate, rate, N=[])
    assert lag.bandwidth(-20) == pytest.approx(rate * 99**0.5, rel=1e-10)
    assert (lag + 10).bandwidth() == np.inf
    assert np.isnan(sb.StochasticLTI(0, rate, N=[]).bandwidth())


def test_bandwidth_finds_a_narrow_notch():
    notch = ct.tf([1, 1e-5, 1], [1, 1e-3, 1]) * ct.tf(100, [1, 100])
    found = realized(notch).bandwidth()
    assert 0.999 < found < 1
    assert abs(notch(1j * found)) == pytest.approx(10 ** (-3 / 20))


@pytest.mark.parametrize(
    "loop",
    [
        ct.tf(10, [1, 3, 3, 1]),
        ct.tf(3, [1, 3, 2, 0]),
        ct.tf(7, [1, 3, 2, 0]),
        ct.tf(2, [1, -1]),
        ct.tf(1e-3, [1, 1e-4, 1]) * ct.tf(1, [1, 1]),
        ct.tf([1, 1], [1, 0, 4]),
    ],
)
def test_the_nyquist_curve_counts_unstable_poles(loop, monkeypatch):
    monkeypatch.setattr(ct, "nyquist_plot", lambda curve, **options: curve)
    closed, opened = (np.sum(it.poles().real > 1e-9) for it in (loop.feedback(), loop))
    assert realized(loop).nyquist_plot().count == closed - opened


def test_a_miscount_of_control_is_reported():
    with pytest.warns(UserWarning, match="whole curve has 2 encirclements"):
        system = realized(ct.tf(10, [1, 3, 3, 1]))
        ct.nyquist_response(system, [0, 0.01, 0.02], warn_encirclements=False)


def test_nyquist_warns_of_noise_that_the_loop_feeds_back():
    plant = sb.StochasticLTI(-1, 1, Nu=3)
    assert_array_equal(plant.poles(), [-1])
    with pytest.warns(UserWarning, match="loop mean-square unstable"):
        plant.nyquist_plot([0.1, 1, 10])
    assert plant.feedback().spectral_abscissa() == pytest.approx(-4 + 9)


@each_class
def test_an_unstable_pole_needs_no_warning(cls):
    assert_array_equal(cls(1, 1, N=3).poles(), [1])


def test_evaluation_at_a_pole():
    with pytest.warns(RuntimeWarning, match="at a pole"):
        assert np.isinf(PLANT(-1))
    assert np.isinf(PLANT(-1, warn_infinite=False))


def test_a_system_without_states():
    static = sb.BilinearSystem(-1, 0, 1, 2, N=1).minreal()
    assert (static(1j), static.dcgain(), static.poles().size, static.zeros().size) == (2, 2, 0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLANT("s"), "x must be a finite complex number"),
        (lambda: PLANT([[1j]]), "x must be a finite complex number"),
        (lambda: PLANT(1j, "yes"), "squeeze must be"),
        (lambda: PLANT.bandwidth(3), "dbdrop must be negative"),
        (WIDE.bandwidth, r"Choose a channel, as in system\[0, 0\]"),
        (WIDE.nyquist_plot, "Choose a channel"),
        (lambda: PLANT.frequency_response([]), "omega must list"),
        (lambda: PLANT.frequency_response([1j]), "omega"),
        (lambda: PLANT.bode_plot([10, 1]), "rising, positive"),
        (lambda: PLANT.bode_plot([1, 2], omega_limits=[1, 2]), "not both"),
        (lambda: sb.StochasticLTI(0, 1, N=[]).nyquist_plot([0, 1, 2]), "meets a pole"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sb.InputError, match=message):
        call()
