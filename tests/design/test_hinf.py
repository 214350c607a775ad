"""The H∞ norm, against published values, closed forms, python-control and Kronecker solves."""

import re

import control as ct
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import stochbilin as sb

from .. import reference as ref
from . import reference as design


def close(value, rtol=1e-6):
    return approx(value, rel=rtol, abs=0)


def resonance(damping):
    return np.array([[0, 1], [-1, -2 * damping]]), [0, 1], [1, 0]


@pytest.mark.parametrize(
    ("k", "published"), list(enumerate([0.4724, 0.4694, 0.4669, 0.4647, 0.4628, 0.4611], 5))
)
def test_published_norms(k, published):
    assert design.published_heat(k).hinf_norm(rtol=2e-5) == approx(published, abs=1.5e-4)


@settings(max_examples=3)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 3),
    coupling=st.sampled_from([0.5, 0.99]),
    direct=st.sampled_from([0, 1, 30]),
    input_noise=st.sampled_from([0, 1]),
)
def test_norm_is_the_limit_of_the_bounded_real_lemma_in_any_units(seed, n, **options):
    plant, rng = design.stable_plant(seed, n, **options), np.random.default_rng(seed)
    time, inputs, outputs, *states = 10 ** rng.uniform(-8, 8, 3 + n)
    scaled = design.in_units(plant, np.array(states), time, inputs, outputs)
    assert design.is_norm(plant, scaled.hinf_norm() * inputs / outputs)


def test_every_matrix_counts_but_the_additive_noise():
    plant = design.stable_plant(1, 3, mass=True, covariance=True, sparse=True)
    assert design.is_norm(plant, design.rebuilt(plant, G=np.ones((3, 2))).hinf_norm())


@pytest.mark.parametrize("direct", [1e4, -1e4])
def test_direct_term_of_any_size(direct):
    """The gain is that of 1/(s + ½) + D, which peaks at zero or at infinite frequency."""
    found = sb.StochasticLTI(-1, 1, 1, direct, N=1).hinf_norm(rtol=1e-9)
    assert found == close(max(abs(direct + 2), abs(direct)), 1e-9)


def test_dominant_direct_term_with_several_inputs():
    A, B, C, _ = ref.plain(ref.random_system(2, 5))
    D = -1e3 * np.random.default_rng(2).standard_normal((3, 2))
    frequencies = np.r_[0, np.geomspace(1e-2, 1e3, 1000)][:, None, None]
    gains = C @ np.linalg.solve(1j * frequencies * np.eye(5) - A, B) + D
    expected = np.linalg.norm(gains, 2, axis=(1, 2)).max()
    assert expected > np.linalg.norm(D, 2) * (1 + 1e-5)
    assert design.uniformly_noisy(A, B, C, D, noise=1).hinf_norm() == close(expected)


@pytest.mark.parametrize(("damping", "noise"), [(1e-4, 0.5), (1e-8, 0)])
def test_sharp_resonance(damping, noise):
    plant = design.uniformly_noisy(*resonance(damping), noise=noise)
    assert plant.hinf_norm() == close(1 / (2 * damping * np.sqrt(1 - damping**2)))


def test_flat_gain():
    butterworth = scipy.signal.tf2ss(*scipy.signal.butter(12, 1e3, analog=True))
    assert sb.StochasticLTI(*butterworth, N=[]).hinf_norm() == close(1)


def test_nearly_cancelling_poles():
    """The gain is that of 1/(s + ½) − 1/(s + ½ + gap)."""
    gap = 2.0**-40
    error = sb.StochasticLTI(-1, 1, 1, N=1) - sb.StochasticLTI(-1 - gap, 1, 1, N=1)
    assert error.hinf_norm() == close(2 * gap / (0.5 + gap))


def test_cancellation_between_many_states():
    plant = design.stable_plant(3, 3, direct=0, input_noise=0)
    plant = design.rebuilt(plant, C=np.round(8 * plant.C))  # so that the change of C is exact
    other = design.rebuilt(plant, C=(1 + 2.0**-40) * plant.C)
    assert design.is_norm(plant, 2.0**40 * (plant - other).hinf_norm())


def test_error_of_a_reduced_model_of_a_lightly_damped_plant():
    plant = sb.models.mass_spring_chain(5)
    error = plant - plant.reduce_bt(2, method="matchdc")
    assert design.is_norm(error, error.hinf_norm())


def test_without_noise_it_is_python_controls():
    plant = design.stable_plant(7, 8, noises=0, coupling=0)
    assert plant.hinf_norm() == close(ct.linfnorm(plant.to_statespace(), 1e-12)[0])


def test_gain_through_the_noise_alone():
    assert sb.StochasticLTI(-1, 0, 1, Nu=1).hinf_norm() == close(np.sqrt(0.5))


def test_states_that_add_nothing():
    plant, empty = ref.random_system(0, 3), np.zeros((0, 0))
    assert (plant - plant).hinf_norm() == 0
    assert sb.StochasticLTI(-1, 0, 1, -3, N=1).hinf_norm() == 3
    static = sb.StochasticLTI(empty, np.zeros((0, 2)), np.zeros((1, 0)), [[3, 4]], N=[])
    assert static.hinf_norm() == close(5, 1e-15)


def test_unstable_system_and_the_remedies():
    plant = sb.StochasticLTI(-np.eye(2), [1, 0], [1, 1], N=np.diag([1, 2]))
    with pytest.raises(sb.NotStableError, match=r"lqr.*minimal_stable_realization"):
        plant.hinf_norm()
    assert plant.minimal_stable_realization().hinf_norm() == close(2)


def test_tolerance_out_of_reach_and_the_remedy():
    plant = sb.StochasticLTI(*resonance(1e-11), N=[])
    with pytest.raises(sb.ConvergenceError, match="lies between") as caught:
        plant.hinf_norm()
    rtol = float(re.search(r"Pass rtol=(.*)\.$", str(caught.value))[1])
    assert plant.hinf_norm(rtol) == close(5e10, rtol)


def test_time_scales_too_far_apart_and_the_remedy():
    plant = sb.StochasticLTI(np.diag([-1, -1e20]), [1, 1e20 / 3], [1, 1], N=np.diag([1, 0]))
    with pytest.raises(sb.ConvergenceError, match="matchdc"):
        plant.hinf_norm()
    assert plant.reduce_bt(1, method="matchdc").hinf_norm() == close(7 / 3)


@pytest.mark.parametrize("rtol", [0, 1e-15, 1, np.nan, "tight"])
def test_bad_tolerance(rtol):
    with pytest.raises(sb.InputError, match="rtol"):
        sb.StochasticLTI(-1, 1, N=1).hinf_norm(rtol)


def test_large_system_must_be_reduced_first():
    plant = sb.StochasticLTI(-sp.eye_array(2001), np.ones(2001), N=[])
    with pytest.raises(sb.InputError, match=r"2001.*reduce_bt"):
        plant.hinf_norm()
