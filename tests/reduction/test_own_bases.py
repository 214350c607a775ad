"""`project`, and the reduction that matches the static gain."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import stochbilin as sb

from .. import forced
from .. import reference as ref
from ..test_noise_terms import systems

T = np.linspace(0, 30, 31)


def gain(system):
    return system.D - system.C @ np.linalg.solve(ref.dense(system.A), system.B)


@given(systems)
@settings(max_examples=10)
def test_project(plant):
    V, W = np.random.default_rng(0).standard_normal((2, plant.nstates, 2)) * [1e-6, 1e6]
    rom = plant.project(V, W)
    E = np.eye(plant.nstates) if plant.E is None else ref.dense(plant.E)
    left = np.linalg.solve(W.T @ V, W.T) @ np.linalg.inv(E)
    assert_array_equal(rom.projection.V, V)
    assert_allclose(rom.A, left @ plant.A @ V)
    assert_allclose(rom.N, [left @ N @ V for N in plant.N])
    assert_allclose([rom.B, *rom.Nu], [left @ M for M in (plant.B, *plant.Nu)])
    assert_allclose(rom.G, left @ plant.G)
    assert_allclose(rom.C, plant.C @ V)


def test_a_projected_model_has_bounds_like_ours():
    plant = sb.models.bilinear_heat(5)
    ours = plant.reduce_os(4)
    own = plant.project(sp.csr_array(ours.projection.V @ np.triu(np.ones((4, 4)))))
    assert plant.error_bound(own, of="state") == approx(plant.error_bound(ours, of="state"))
    errors = plant.simulate_error([ours, own], T / 30, 1, 1)
    assert_allclose(errors[1].mean, errors[0].mean, rtol=1e-4)


def test_the_galerkin_model_of_a_mass_matrix():
    plant, V = ref.random_system(0, 5, mass=True), ref.orthogonal(0, 5)[:, :2]
    rom = plant.project(V, plant.E.T @ V)
    assert_allclose(rom.A, np.linalg.solve(V.T @ plant.E @ V, V.T @ plant.A @ V))


@pytest.mark.parametrize(
    ("V", "W", "message"),
    [
        (np.ones((3, 2)), None, "columns of V are dependent: they span 1"),
        (np.eye(3, 4), None, "4 columns of V are dependent"),
        (np.eye(3, 2), np.zeros((3, 2)), "columns of W are dependent"),
        (np.eye(3, 2), np.eye(3)[:, 1:], "WᵀV is singular"),
        (np.eye(2), None, r"V must have shape \(3, 2\)"),
        (np.eye(3, 2), np.eye(3), "W must have shape"),
        (1j * np.eye(3), None, "V is complex"),
    ],
)
def test_bad_bases(V, W, message):
    with pytest.raises(sb.InputError, match=message):
        ref.random_system(0, 3).project(V, W)


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_matchdc_is_that_of_python_control(solver):
    plant = ref.random_system(1, 8, noises=0, mass=True, sparse=True)
    ours = plant.reduce_bt(3, method="matchdc", solver=solver).to_statespace()
    theirs = ct.balred(plant.to_statespace(), 3, method="matchdc")
    for s in (0, 1j, 1e3j):
        assert_allclose(ours(s), theirs(s), rtol=1e-7)


@pytest.mark.parametrize("kind", ["N", "N Nu G"])
def test_matchdc_eliminates_the_other_balanced_states(kind):
    plant = forced.random_system(2, 6, kind, mass=True, covariance=True)
    rom, whole = plant.reduce_bt(2, method="matchdc"), plant.reduce_bt(6)
    steady = -np.linalg.solve(whole.A[2:, 2:], np.c_[whole.A[2:, :2], whole.B[2:]])

    def eliminated(M, by_input):
        return np.c_[M[:, :2], by_input] + M[:, 2:] @ steady

    assert_allclose(np.c_[rom.A, rom.B], eliminated(whole.A[:2], whole.B[:2]))
    assert_allclose(np.c_[rom.C, rom.D], eliminated(whole.C, whole.D))
    for N, Nu, *small in zip(whole.N, whole.Nu, rom.N, rom.Nu, strict=True):
        assert_allclose(np.hstack(small), eliminated(N[:2], Nu[:2]))
    assert_allclose(rom.G, whole.G[:2])
    assert_allclose(gain(rom), gain(plant))
    assert np.all(forced.rms_error(plant, rom, T) <= plant.error_envelope(rom, T, 1))


def test_the_envelope_shows_that_a_step_settles_without_error():
    plant = ref.random_system(3, 8, noises=0)
    rom = plant.reduce_bt(3, method="matchdc")
    envelope = plant.error_envelope(rom, T, 1)
    assert envelope[0] >= la.norm(rom.D.sum(axis=1)) > 1000 * envelope[-1]


def test_a_bilinear_gain_is_matched_for_small_inputs():
    plant = ref.random_system(4, 6, bilinear=True)
    rom = plant.reduce_bt(3, method="matchdc")
    assert_allclose(gain(rom), gain(plant))
    error = plant.simulate_error(rom, T, 0.01, envelope=True)
    assert np.all(error.mean <= error.envelope) and error.mean[-1] < 0.1 * error.mean[0]


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_matchdc_with_a_conserved_quantity(solver):
    plant = sb.models.fokker_planck(8)
    rom = plant.reduce_bt(3, method="matchdc", gamma=4, solver=solver)
    # The settled density has no mass, which a term of rank one enforces.
    settled = -np.linalg.solve(plant.A.toarray() - 1, plant.B)
    assert_allclose(gain(rom), plant.C @ settled, rtol=1e-5)


def test_matchdc_of_a_companion_form():
    ss = ct.ss(ct.tf(1, np.poly(-np.arange(1.0, 18))))
    rom = sb.StochasticLTI.from_statespace(ss, N=[]).reduce_bt(3, method="matchdc")
    assert gain(rom).item() * np.prod(np.arange(1.0, 18)) == approx(1)


def test_what_matchdc_refuses():
    plant = sb.StochasticLTI([[0, 1], [0, -1]], [0, 1], [1, 0], N=[])
    with pytest.raises(sb.InputError, match="tol has no meaning"):
        plant.reduce_bt(tol=0.1, method="matchdc")
    with pytest.raises(sb.InputError, match="pole at 0"):
        plant.reduce_bt(1, method="matchdc", horizon=1)
    with pytest.raises(sb.InputError, match="method must be one of"):
        plant.reduce_bt(1, method="dc")
    with pytest.warns(UserWarning, match="unstable"):
        assert plant.reduce_bt(1, horizon=1).nstates == 1
