"""Nu and G in the constructor, in connections and in Gramians."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import stochbilin as sb

from . import forced
from . import reference as ref

A, B, g = np.array([[0.0, 1], [-4, -1]]), np.array([0.0, 1]), np.array([0.0, 0.1])
N1 = np.array([[0.0, 0], [-1, 0]])
T = np.linspace(0, 2, 5)

systems = st.builds(
    forced.random_system,
    st.integers(0, 10**6),
    st.integers(3, 5),
    st.sampled_from(forced.KINDS),
    mass=st.booleans(),
    sparse=st.booleans(),
    covariance=st.sampled_from([None, True]),
)


def test_left_out_terms_are_zero():
    plant = sb.StochasticLTI(A, B, G=g)
    assert plant.nnoises == 1 and plant.covariance.shape == (1, 1)
    assert_array_equal(plant.G, g[:, None])
    assert_array_equal(plant.N, np.zeros((1, 2, 2)))
    assert_array_equal(plant.Nu, np.zeros((1, 2, 1)))
    assert_array_equal(sb.StochasticLTI(A, B, N=[N1, N1]).G, np.zeros((2, 2)))
    assert sb.StochasticLTI(A, B, N=[]).Nu == ()
    assert sb.StochasticLTI(A, B, N=[], G=np.zeros((2, 3))).nnoises == 3
    assert "G[:, i]" in str(plant) and "Nu" not in str(plant)
    with pytest.raises(ValueError, match="read-only"):
        plant.G[0] = 1


@pytest.mark.parametrize(
    ("Nu", "count"),
    [
        (g, 1),
        ([0, 0.1], 1),
        ([[0], [0.1]], 1),
        ([g], 1),
        ([g, None], 2),
        ([g, g], 2),
        ([[0, 0.1], [1, 1]], 2),
        (np.array([g[:, None]] * 3), 3),
        (sp.csr_array(g[:, None]), 1),
    ],
)
def test_forms_of_Nu(Nu, count):
    plant = sb.StochasticLTI(A, B, Nu=Nu)
    assert plant.nnoises == count
    assert_array_equal(ref.dense(plant.Nu[0]), g[:, None])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"N": N1, "G": np.eye(2)}, "N has 1 and G has 2"),
        ({"Nu": [g, g], "G": g}, "Nu has 2 and G has 1"),
        ({"G": np.ones(3)}, r"G must have shape \(2, 1\)"),
        ({"Nu": np.eye(2)}, r"Nu must have shape \(2, 1\) like B"),
        ({"G": [0, np.nan]}, "G contains NaN"),
        ({"G": np.eye(2), "covariance": 1}, r"covariance must have shape \(2, 2\)"),
    ],
)
def test_bad_noise_is_named(noise, message):
    with pytest.raises(sb.InputError, match=message):
        sb.StochasticLTI(A, B, **noise)


def test_the_noise_must_be_stated():
    with pytest.raises(TypeError, match="pass N, Nu or G"):
        sb.StochasticLTI(A, B)


def test_scalar_closed_forms():
    plant = sb.StochasticLTI(-1, 0, N=1, G=1)
    assert plant.gramian()[0, 0] == approx(1)
    assert plant.moments([0, 40]).std[0, -1] == approx(1)
    assert plant.directional_bound(1, T, 0) == approx(1)
    assert plant.spectral_abscissa() == approx(-1)


@given(systems)
@settings(max_examples=20)
def test_gramians_have_all_sources(plant):
    driven = forced.driven(plant)
    P = ref.gramian(driven)
    assert ref.distance(plant.gramian(), P) < 1e-9
    assert ref.distance(plant.gramian(solver="lowrank"), P) < 1e-8
    assert ref.distance(plant.gramian(horizon=0.7), ref.gramian(driven, horizon=0.7)) < 1e-8
    assert plant.h2_norm() ** 2 == approx(np.trace(driven.C @ P @ driven.C.T))
    assert_allclose(plant.hankel_singular_values(), ref.hankel_values(driven), rtol=1e-6)
    assert ref.distance(pickle.loads(pickle.dumps(plant)).gramian(), P) < 1e-9


def test_additive_noise_in_every_state():
    plant = sb.models.stochastic_heat(12)
    A = plant.A.toarray()
    noisy = sb.StochasticLTI(plant.A, 0 * plant.B, G=sp.eye_array(144))
    assert ref.distance(noisy.gramian(), -np.linalg.inv(A) / 2) < 1e-10


def test_a_reduced_model_belongs_to_its_noise():
    plant = forced.random_system(0, 5)
    rom = plant.reduce_os(3)
    for other in (forced.rebuilt(plant, G=2 * plant.G), forced.rebuilt(plant, Nu=None)):
        with pytest.raises(sb.InputError, match="not reduced from this system"):
            other.error_bound(rom, of="state")
    silent = sb.StochasticLTI(A, B, N=N1, G=0 * g, Nu=0 * g)
    assert silent.error_bound(sb.StochasticLTI(A, B, N=N1).reduce_os(1), of="state") > 0


def test_state_feedback():
    plant = forced.rebuilt(forced.random_system(1, 4, mass=True), D=np.ones((3, 2)))
    K = np.random.default_rng(0).standard_normal((2, 4))
    loop = plant.state_feedback(K)
    assert_allclose(loop.A, plant.A - plant.B @ K)
    assert_allclose(loop.N, np.array(plant.N) - np.array(plant.Nu) @ K)
    assert_allclose(loop.C, plant.C - plant.D @ K)
    for name in ("B", "D", "E", "Nu", "G"):
        assert_array_equal(getattr(loop, name), getattr(plant, name))
    with pytest.raises(sb.InputError, match=r"K must have shape \(2, 4\)"):
        plant.state_feedback(K.T)


def euler_step(system, x, u, dW):
    """Return the output, and the change of the state in a unit of time."""
    terms = zip(system.N, system.Nu, ref.dense(system.G).T, dW, strict=True)
    change = system.A @ x + system.B @ u + sum((N @ x + Nu @ u + G) * w for N, Nu, G, w in terms)
    return system.C @ x + system.D @ u, change


@pytest.mark.parametrize("kinds", [("N Nu G", "Nu"), ("G", "N Nu"), ("Nu", "N G")])
@pytest.mark.parametrize("sparse", [False, True])
def test_connections_obey_each_part(kinds, sparse):
    rng = np.random.default_rng(0)
    a, b = (
        forced.rebuilt(forced.random_system(n, n, kind, sparse, outputs=2), D=rng.random((2, 2)))
        for n, kind in zip((3, 4), kinds, strict=True)
    )
    x, r, dW = rng.standard_normal(7), rng.standard_normal(2), rng.standard_normal(2)

    def check(joint, first_input, second_input, output):
        y, change = euler_step(joint, x, r, dW)
        (y1, own), (y2, other) = (
            euler_step(a, x[:3], first_input, dW),
            euler_step(b, x[3:], second_input, dW),
        )
        assert_allclose(change, np.r_[own, other])
        assert_allclose(y, output(y1, y2))

    check(a - b, r, r, np.subtract)
    check(b * a, r, euler_step(a, x[:3], r, dW)[0], lambda y1, y2: y2)
    y = euler_step(a.feedback(b), x, r, dW)[0]
    check(a.feedback(b), r - euler_step(b, x[3:], y, dW)[0], y, lambda y1, y2: y1)
    assert_allclose(
        euler_step(a[1, 0], x[:3], r[:1], dW)[1], euler_step(a, x[:3], r * [1, 0], dW)[1]
    )


def test_a_controller_turns_input_noise_into_state_noise():
    plant = sb.StochasticLTI(1, 1, Nu=1)  # the rate is 2(1 − k) + k²
    assert plant.feedback(3).spectral_abscissa() == approx(5)
    assert (plant * ct.ss([], [], [], 3)).feedback().spectral_abscissa() == approx(5)


def test_one_channel_is_repeated_with_its_noise():
    single = sb.StochasticLTI(A, B, [1, 0], N=N1, Nu=g, G=g)
    both = single * np.eye(2)
    assert_allclose(forced.moments(both, T), np.tile(forced.moments(single, T), (1, 2, 1)))


def test_independent_noises():
    a, b = forced.random_system(0, 3, covariance=True), forced.random_system(1, 4, "G", noises=1)
    first, second = sb.independent(a, b)
    assert first.nnoises == second.nnoises == 3
    variances = [forced.moments(it, T)[1] ** 2 for it in (a, b, first - second)]
    assert_allclose(variances[2], variances[0] + variances[1], atol=1e-12)
    with pytest.raises(sb.InputError, match="2 and 1 noises"):
        a - b


def test_stratonovich():
    plant = forced.random_system(2, 4, "N Nu", mass=True, covariance=True)
    names = ("A", "B", "C", "N", "Nu", "E", "covariance")
    ito = sb.StochasticLTI.from_stratonovich(**{name: getattr(plant, name) for name in names})
    K, N = plant.covariance, np.array(plant.N) @ la.inv(plant.E)
    assert_allclose(ito.B, plant.B + np.einsum("ij,iab,jbc->ac", K, N, plant.Nu) / 2)
    assert_allclose(ito.A, plant.A + np.einsum("ij,iab,jbc->ac", K, N, plant.N) / 2)

    with pytest.raises(sb.InputError, match="constant term"):
        sb.StochasticLTI.from_stratonovich(-1, 1, N=1, G=1)
    apart = sb.StochasticLTI.from_stratonovich(-1, 1, N=[1, None], G=[0, 1])
    assert_array_equal(apart.G, [[0, 1]])
    as_input = sb.StochasticLTI.from_stratonovich(-1, [[1, 0]], N=1, Nu=[[0, 1]])
    assert_array_equal(as_input.B, [[1, 0.5]])


def test_division_scales_the_whole_output():
    plant = forced.random_system(0, 3, "N Nu G")
    whole, half = (forced.moments(it, [0, 1]) for it in (plant, plant / 2))
    assert_allclose(half, np.array(whole) / 2, rtol=1e-10)
