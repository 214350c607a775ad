"""Regulators and closed loops, against closed forms, python-control and Kronecker solves."""

import re

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb

from .. import reference as ref
from ..data import shared
from . import reference as design

I2 = np.eye(2)


def pendulum(**options):
    return sb.StochasticLTI([[0, 1], [1, 0]], [0, 1], N=[[0, 0], [3, 0]], **options)


def weight(seed, n, m, rank):
    """Return a weight on [x; u] with a cross term, whose Q has this rank."""
    F = np.random.default_rng(seed).standard_normal((rank, n + m))
    return F.T @ F + la.block_diag(np.zeros((n, n)), np.eye(m))


def lqr(plant, M):
    n = plant.nstates
    return sb.lqr(plant, M[:n, :n], M[n:, n:], cross=M[:n, n:])


def assert_optimal(plant, M, K, S, abscissa):
    """S is the cost of K, K is the best gain for S, and the loop is stable."""
    cost = design.cost(plant, K, M)
    assert ref.distance(S, cost) < 1e-8
    assert ref.distance(K, design.gain(plant, cost, M)) < 1e-8
    assert abscissa == approx(design.abscissa(plant, K), rel=1e-8)
    assert abscissa < 0


@pytest.mark.parametrize(
    ("Nu", "gain", "rate"),
    [
        (None, [7.08769624, 3.89556061], -2.3422513),
        ([0, 0.1], [6.57771319, 3.46971209], -2.1725523),
    ],
)
def test_stabilises_where_the_noiseless_design_does_not(Nu, gain, rate):
    plant = pendulum(Nu=None if Nu is None else np.c_[Nu])
    assert not plant.state_feedback(ct.lqr(plant.A, plant.B, I2, 1)[0]).is_mean_square_stable()
    K, _, abscissa = sb.lqr(plant, I2, 1)
    assert_allclose(K, [gain], atol=1e-8)
    assert abscissa == approx(rate, abs=1e-7)
    assert plant.state_feedback(K).spectral_abscissa() == approx(abscissa, rel=1e-8)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 6),
    rank=st.integers(1, 6),
    coupling=st.sampled_from([0.5, 0.99]),
    input_noise=st.sampled_from([0, 0.3]),
    mass=st.booleans(),
    covariance=st.sampled_from([None, True]),
)
def test_optimal_in_any_units(seed, n, rank, **options):
    plant, M = design.stabilisable_plant(seed, n, **options), weight(seed, n, 2, rank)
    factors = 10 ** np.random.default_rng(seed).uniform(-6, 6, n + 4)
    units, (time, cost) = factors[:-2], factors[-2:]
    scaled = design.in_units(plant, units[:n], time, units[n:])
    K, S, abscissa = lqr(scaled, cost * time * M / np.outer(units, units))
    K, S = K * units[:n] / units[n:, None], S * np.outer(units[:n], units[:n]) / cost
    assert_optimal(plant, M, K, S, abscissa / time)


def test_sparse_matrices_and_additive_noise():
    plant, M = design.stable_plant(4, 5, mass=True, sparse=True), weight(4, 5, 2, 3)
    assert_optimal(plant, M, *lqr(design.rebuilt(plant, G=np.ones((5, 2))), sp.csr_array(M)))


def test_without_noise_it_is_python_controls():
    plant, M = design.stabilisable_plant(5, 8, noises=0, coupling=0), weight(5, 8, 2, 3)
    K, S, poles = ct.lqr(plant.A, plant.B, M[:8, :8], M[8:, 8:], M[:8, 8:])
    found = lqr(plant, M)
    assert ref.distance(found[0], K) < 1e-9
    assert ref.distance(found[1], S) < 1e-9
    assert found[2] == approx(2 * poles.real.max())


def test_cd_player():
    data = scipy.io.loadmat(shared("slicot/CDplayer.mat"))
    A, B, C = (ref.dense(data[name]).astype(float) for name in "ABC")
    Q, R = C.T @ C, np.eye(B.shape[1])
    K, _, abscissa = sb.lqr(design.uniformly_noisy(A, B, C, noise=1), Q, R)
    assert ref.distance(K, ct.lqr(A, B, Q, R)[0]) < 1e-8
    assert abscissa == approx(2 * np.linalg.eigvals(A - B @ K).real.max(), rel=1e-7)


def test_loop_that_is_far_from_normal():
    data = scipy.io.loadmat(shared("slicot/pde.mat"))
    A, B, I = ref.dense(data["A"]).astype(float), ref.dense(data["B"]), np.eye(84)
    plant = sb.StochasticLTI(A, B, N=0.03 * A)
    K, S, abscissa = sb.lqr(plant, I, 1)
    H = design.lmi(plant, S, np.eye(85))
    assert ref.distance(H[:84, :84], K.T @ K) < 1e-8
    shifted = sb.StochasticLTI(A - B @ K - abscissa / 2 * I, B, N=plant.N)
    assert ref.coupling(shifted) == approx(1, rel=1e-6)


@pytest.mark.parametrize("jitter", [1e-3, 0.3])
def test_undamped_chain(jitter):
    plant = sb.models.mass_spring_chain(5, damping=0, jitter=jitter)
    M = np.diag([1.0] * 5 + [0] * 5 + [1])
    assert_optimal(plant, M, *lqr(plant, M))


@pytest.mark.parametrize("R", [1e-12, 1, 1e12])
def test_double_integrator_with_cheap_or_dear_control(R):
    K = sb.lqr(sb.StochasticLTI(np.eye(2, k=1), [0, 1], N=[]), np.diag([1, 0]), R)[0]
    assert_allclose(K, [[R**-0.5, np.sqrt(2) * R**-0.25]], rtol=1e-9)


def test_noise_destabilises_a_state_without_weight():
    plant = sb.StochasticLTI(-I2, [0, 1], N=np.diag([0, 2]))
    K, S, abscissa = sb.lqr(plant, np.diag([1, 0]), 1)
    assert_allclose(K, [[0, 2]], atol=1e-12)
    assert_allclose(S, np.diag([0.5, 2]), atol=1e-12)
    assert abscissa == approx(-2)


@pytest.mark.parametrize(("A", "gain"), [(-1, 0), (1, 3)])
def test_least_effort(A, gain):
    assert sb.lqr(sb.StochasticLTI(A, 1, N=1), 0, 1)[0].item() == approx(gain, abs=1e-12)


def test_no_states_or_no_inputs():
    empty = np.zeros((0, 0))
    K, S, abscissa = sb.lqr(sb.StochasticLTI(empty, np.zeros((0, 2)), N=[]), empty, I2)
    assert (K.shape, S.shape, abscissa) == ((2, 0), (0, 0), -np.inf)
    K, S, abscissa = sb.lqr(sb.StochasticLTI(-1, np.zeros((1, 0)), N=1), 1, empty)
    assert (K.shape, S.item(), abscissa) == ((0, 1), approx(1), approx(-1))


def test_design_on_a_reduced_model_of_an_unstable_plant():
    heat = sb.models.stochastic_heat(5)
    plant = sb.StochasticLTI(heat.A + 25 * sp.eye_array(25), heat.B, np.ones(25), N=heat.N)
    assert not plant.is_mean_square_stable()
    rom = plant.reduce_bt(10, horizon=0.1)
    V, W, M = rom.projection.V, rom.projection.W, la.block_diag(plant.C.T @ plant.C, 1)
    K = sb.lqr(rom, V.T @ M[:25, :25] @ V, 1)[0] @ W.T
    assert plant.state_feedback(K).is_mean_square_stable()
    assert ref.distance(design.cost(plant, K, M), lqr(plant, M)[1]) < 1e-3


def test_mode_out_of_reach_and_the_remedy():
    U = ref.orthogonal(0, 2)
    plant = sb.StochasticLTI(U @ np.diag([1, -1]) @ U.T, U[:, 1], N=[])
    with pytest.raises(sb.NotStableError, match=r"even without its noise.*Add an input"):
        sb.lqr(plant, I2, 1)
    assert sb.lqr(sb.StochasticLTI(plant.A, U, N=[]), I2, I2)[2] < 0


@pytest.mark.parametrize(
    "build",
    [
        lambda size: sb.StochasticLTI(-I2, [1, -1], N=size * np.ones((2, 2))),
        lambda size: sb.StochasticLTI([[1, 0], [1, -1]], [1, 0], Nu=[[size], [0]]),
    ],
    ids=["N", "Nu"],
)
def test_noise_too_strong_and_the_remedy(build):
    with pytest.raises(sb.NotStableError, match="noise is too strong") as caught:
        sb.lqr(build(1), I2, 1)
    limit = float(re.search(r"scaled below ([\d.]+\d)", str(caught.value))[1])
    assert limit == approx(np.sqrt(0.5), rel=1e-5)
    assert_optimal(build(0.999 * limit), np.eye(3), *sb.lqr(build(0.999 * limit), I2, 1))


def test_noise_just_at_the_limit_and_the_remedies():
    with pytest.raises(sb.ConvergenceError, match="limit of what feedback can stabilise"):
        sb.lqr(sb.StochasticLTI(0.5, 1, Nu=1), 1, 1)
    assert sb.lqr(sb.StochasticLTI(0.5, 1, Nu=0.99), 1, 1)[2] < 0
    assert sb.lqr(sb.StochasticLTI(0.5, [[1, 1]], Nu=[[1, 0]]), 1, I2)[2] < 0


def test_marginal_mode_without_weight_and_the_remedy():
    plant, Q = sb.StochasticLTI(np.eye(2, k=1), [0, 1], N=[]), np.diag([0, 1])
    with pytest.raises(sb.NotStableError, match="overlooks a mode"):
        sb.lqr(plant, Q, 1)
    assert sb.lqr(plant, Q + 1e-6 * I2, 1)[2] < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.eye(3)}, r"Q must have shape \(2, 2\)"),
        ({"Q": 1}, r"Q must have shape \(2, 2\)"),
        ({"R": I2}, r"R must have shape \(1, 1\)"),
        ({"cross": I2}, r"cross must have shape \(2, 1\)"),
        ({"cross": [[1, 0]]}, r"cross must have shape \(2, 1\)"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite, but has the eigenvalue -1"),
        ({"Q": np.diag([1e8, -1e-3])}, "Q must be positive semidefinite"),
        ({"R": -1}, "R must be positive definite"),
        ({"R": 0}, "R must be positive definite"),
        ({"cross": [2, 0]}, "cross is too large"),
        ({"cross": [2e10, 0], "R": 1e20}, "cross is too large"),
        ({"Q": np.nan * I2}, "Q contains NaN"),
        ({"plant": ct.ss(-1, 1, 1, 0)}, "from_statespace"),
        ({"plant": sb.BilinearSystem(-1, 1, N=1)}, "to_statespace"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(sb.InputError, match=message):
        sb.lqr(**({"plant": pendulum(), "Q": I2, "R": 1} | changes))


def test_weight_that_is_semidefinite_up_to_rounding():
    K = sb.lqr(pendulum(), [[1, 1e-17], [0, -1e-17]], 1)[0]
    assert_allclose(K, sb.lqr(pendulum(), np.diag([1, 0]), 1)[0], rtol=1e-12)


def test_cost_of_an_output_that_the_input_can_cancel():
    """With a square D, the joint weight is singular. Here R is ill-conditioned too."""
    plant = design.stabilisable_plant(8, 3, outputs=2, input_noise=0)
    output = np.hstack([plant.C, [[1, 1], [1, 1.01]]])
    assert_optimal(plant, output.T @ output, *lqr(plant, output.T @ output))


def test_large_plant_must_be_reduced_first():
    plant = sb.StochasticLTI(-sp.eye_array(5001), np.ones(5001), N=[])
    with pytest.raises(sb.InputError, match=r"5001.*reduce_bt"):
        sb.lqr(plant, sp.eye_array(5001), 1)


@pytest.mark.parametrize("sparse", [False, True])
def test_state_feedback(sparse):
    plant = design.stable_plant(6, 4, mass=True, covariance=True, sparse=sparse)
    plant = design.rebuilt(plant, G=np.ones((4, 2)), inputs=["a", "b"])
    K = np.random.default_rng(6).standard_normal((2, 4))
    loop = plant.state_feedback(K)
    for found, M, by_input in zip(
        [loop.A, loop.C, *loop.N],
        [plant.A, plant.C, *plant.N],
        [plant.B, plant.D, *plant.Nu],
        strict=True,
    ):
        assert ref.distance(found, ref.dense(M) - by_input @ K) < 1e-14
    for name in ("B", "D", "E", "G", "Nu", "covariance"):
        assert ref.distance(getattr(loop, name), getattr(plant, name)) == 0
    assert loop.input_labels == ["a", "b"]
    with pytest.raises(sb.InputError, match=r"K must have shape \(2, 4\)"):
        plant.state_feedback(K.T)
