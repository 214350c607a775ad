"""Reductions, bounds and the envelope with Nu and G."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb

from .. import forced
from .. import reference as ref
from ..test_noise_terms import systems

T = np.linspace(0, 12, 25)


@given(systems, st.sampled_from(["dense", "lowrank"]), st.sampled_from([None, 0.8]))
@settings(max_examples=20)
def test_each_source_has_its_factor(plant, solver, horizon):
    rom, options = plant.reduce_os(2), {"solver": solver, "horizon": horizon}
    B, Nu, G = (forced.error_factor(plant, rom, it, horizon=horizon) for it in ("B", "Nu", "G"))
    rel = 0.011 if solver == "lowrank" and horizon else 1e-4
    t, u = np.linspace(0, 0.5, 3), np.array([[3, 3, 3], [4, 4, 4]])
    for found, exact in [
        (plant.error_bound(rom, **options), np.hypot.reduce([B, Nu, G])),
        (plant.error_bound(rom, t, u, **options), B * 5 * 0.5**0.5 + Nu * 5 + G),
    ]:
        assert exact * (1 - 1e-9) <= found <= exact * (1 + rel)


def test_without_an_input_the_bound_is_the_stationary_error():
    plant = forced.random_system(0, 6, covariance=True)
    rom = plant.reduce_bt(3)
    settled = forced.rms_error(plant, rom, np.array([0, 100]), u=0)[-1]
    assert plant.error_bound(rom, T, 0) == approx(settled, rel=1e-6)
    assert plant.error_envelope(rom, T)[-1] == approx(settled, rel=0.01)


def test_a_model_that_lacks_the_noise_is_charged_for_it():
    plant = forced.random_system(1, 4, "G")
    alone = forced.rebuilt(plant, B=0 * plant.B).h2_norm()
    assert plant.error_bound(plant.to_statespace()) == approx(alone)
    assert forced.rebuilt(plant, G=None, N=[None, None]).error_bound(plant) == approx(alone)


@given(systems, st.sampled_from([0, 1.5]), st.sampled_from([0, 1]), st.booleans())
@settings(max_examples=20)
def test_the_envelope_holds(plant, frequency, x0, with_own_terms):
    rom = plant.project(np.eye(plant.nstates, 2))
    if with_own_terms:
        rom = forced.rebuilt(rom, D=np.ones((3, 2)), Nu=[np.ones((2, 2))] * plant.nnoises)
        x0 = 0
    error = forced.rms_error(plant, rom, T[:9], x0, u=2, frequency=frequency)
    envelope = plant.error_envelope(rom, T[:9], lambda t: 2 * np.cos(frequency * t), x0)
    assert np.all(error <= envelope * (1 + 1e-9) + 1e-12)


@pytest.mark.parametrize("kind", forced.KINDS)
@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_the_envelope_is_sharp(kind, solver):
    plant = forced.random_system(3, 6, kind, mass=True, sparse=True)
    rom = plant.reduce_bt(3)
    error, envelope = (
        forced.rms_error(plant, rom, T),
        plant.error_envelope(rom, T, 1, solver=solver),
    )
    assert np.all(error <= envelope) and envelope[-1] <= min(
        3 * error[-1], plant.error_bound(rom, T, 1)
    )


def test_the_envelope_of_an_unstable_system():
    plant = forced.random_system(4, 4, coupling=2)
    rom = plant.reduce_bt(2, horizon=2)
    error, envelope = forced.rms_error(plant, rom, T[:5]), plant.error_envelope(rom, T[:5], 1)
    assert np.all(error <= envelope) and envelope[-1] < 30 * error[-1]


@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt"])
@pytest.mark.parametrize("options", [{}, {"solver": "lowrank"}, {"horizon": 2}])
def test_the_basis_does_not_depend_on_the_unit_of_the_input(method, options):
    plant = forced.random_system(5, 7)
    poles = []
    for unit in (1e-9, 1, 1e9):
        other = forced.rebuilt(plant, B=unit * plant.B, Nu=[unit * M for M in plant.Nu])
        poles.append(np.sort_complex(np.linalg.eigvals(getattr(other, method)(3, **options).A)))
    assert_allclose(poles, [poles[1]] * 3, rtol=1e-6)


@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt", "reduce_h2"])
def test_a_faint_noise_is_kept(method):
    plant = sb.StochasticLTI(-np.diag([1, 2, 3.0]), [1e6, 1e3, 0], [1, 1, 1], G=[0, 0, 1e-6])
    rom = getattr(plant, method)(2)
    assert plant.error_bound(rom, T, 0) < 0.01 * 1e-6


def test_a_noise_that_is_not_seen_takes_no_states():
    S = ref.orthogonal(0, 4)
    hidden = sb.StochasticLTI(
        -S * [1, 2, 3, 4] @ S.T, S @ [1, 1, 1, 0], S @ [1, 1, 1, 0], G=S[:, 3]
    )
    assert hidden.error_bound(hidden.reduce_bt(3)) < 1e-6


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_h2_reduction_never_loses_to_balancing(unit):
    plant = forced.random_system(6, 7)
    plant = forced.rebuilt(plant, G=unit * plant.G)
    assert plant.error_bound(plant.reduce_h2(3)) <= plant.error_bound(plant.reduce_bt(3))


@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt"])
def test_tol_refers_to_the_unweighted_bound(method):
    plant = forced.random_system(7, 8, outputs=None)
    plant = forced.rebuilt(plant, G=30 * plant.G)
    reduce, tol = getattr(plant, method), plant.h2_norm() / 4
    order = reduce(tol=tol).nstates
    assert plant.error_bound(reduce(order)) <= tol < plant.error_bound(reduce(order - 1))


def test_an_ill_conditioned_basis_keeps_the_noise():
    ss = ct.ss(ct.tf(1, np.poly(-np.arange(1.0, 15))))
    plant = sb.StochasticLTI(ss.A, ss.B, ss.C, Nu=[ss.B / 2, None], G=np.c_[0 * ss.B, 3 * ss.B])
    rom = plant.reduce_bt(4)
    assert_allclose(rom.Nu[0], rom.B / 2)
    assert_allclose(rom.G[:, 1:], 3 * rom.B)
    noiseless = sb.StochasticLTI.from_statespace(ss, N=[])
    alone = noiseless.error_bound(noiseless.reduce_bt(4))
    assert plant.error_bound(rom) == approx(alone * np.sqrt(1 + 1 / 4 + 9), rel=1e-3)


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_a_realization_keeps_what_only_the_noise_reaches(solver):
    A = sp.diags_array([-1, -2, -3, 1.0])
    plant = sb.StochasticLTI(A, [1, 0, 0, 0], Nu=[0, 1e-12, 0, 0], G=[0, 0, 1e-20, 0])
    part = plant.minimal_stable_realization(solver=solver)
    assert part.nstates == 3
    assert_allclose(forced.moments(part, T[:3]), forced.moments(plant, T[:3]), atol=1e-30)
    with pytest.raises(sb.NotStableError):
        forced.rebuilt(plant, G=[0, 0, 0, 1]).gramian(solver=solver)


def test_the_decomposition_says_when_it_weighs_the_noise():
    plant = forced.random_system(8, 6, "N Nu", outputs=None, covariance=True)
    parts = plant.error_decomposition(rom := plant.reduce_os(3))
    assert parts.discarded @ parts.W.diagonal() == approx(plant.error_bound(rom) ** 2)

    plant = forced.random_system(8, 6, outputs=None)
    traces = [np.trace(ref.gramian(forced.driven(plant, it))) for it in ("B Nu", "G")]
    weight, rom = np.sqrt(traces[0] / traces[1]), plant.reduce_os(3)
    with pytest.warns(UserWarning, match=f"weighs G by {weight:.6g}"):
        parts = plant.error_decomposition(rom)
    exact = ref.error_factor(*(forced.driven(it, weight=weight) for it in (plant, rom)))
    assert parts.discarded @ parts.W.diagonal() == approx(exact**2)
