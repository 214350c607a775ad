"""Dense Gramians, their spectra and stability, against Kronecker solves."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb
from stochbilin._equations.dense.schur import SchurForm

from .. import reference as ref

KINDS = {
    "plain": {},
    "mass": {"mass": True},
    "sparse": {"mass": True, "sparse": True},
    "correlated": {"covariance": True},
    "singular covariance": {"covariance": np.ones((2, 2))},
    "thin": {"noisy_rows": 2},
    "state output": {"outputs": None},
    "no noise": {"noises": 0},
    "no noise, mass": {"noises": 0, "mass": True},
    "no noise, many inputs": {"noises": 0, "inputs": 15},
    "bilinear": {"bilinear": True, "mass": True},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
@pytest.mark.parametrize("solver", ["dense", "slycot"])
def test_gramians_and_factors(kind, solver):
    system = ref.random_system(1, 11, **KINDS[kind])
    for type in "co":
        X, R = (system.gramian(name, solver=solver) for name in (type, type + "f"))
        assert ref.distance(X, ref.gramian(system, type)) < 1e-11
        assert np.array_equal(X, X.T)
        assert ref.distance(R.T @ R, X) < 1e-13


@each_kind
def test_spectra_norm_and_abscissa(kind):
    system = ref.random_system(2, 7, **KINDS[kind])
    P, C = ref.gramian(system), ref.dense(system.C)
    assert_allclose(system.gramian_eigenvalues(), np.linalg.eigvalsh(P)[::-1], rtol=1e-8)
    assert_allclose(system.hankel_singular_values(), ref.hankel_values(system), rtol=1e-7)
    assert system.h2_norm() == approx(np.sqrt(np.trace(C @ P @ C.T)), rel=1e-11)
    assert system.spectral_abscissa() == approx(ref.abscissa(system), rel=1e-10)


def test_symmetric_drift_with_a_definite_mass_matrix():
    system = ref.random_system(3, 9, mass=True, coupling=0.01)
    system = ref.rebuilt(system, A=-system.A @ system.A.T, E=system.E @ system.E.T)
    for type in "co":
        assert ref.distance(system.gramian(type), ref.gramian(system, type)) < 1e-11


@pytest.mark.parametrize("options", [{}, {"noisy_rows": 5}, {"mass": True}], ids=str)
def test_residual_in_the_modal_basis(options):
    system = ref.random_system(4, 110, **options)
    assert SchurForm.of(system._model.dynamics).modal.T.ndim == 1
    for type in "co":
        assert ref.residual(system, system.gramian(type), type) <= 1e-12


def test_slycot_agrees_with_the_recursive_solver():
    system = ref.random_system(4, 70)
    assert ref.distance(system.gramian(solver="slycot"), system.gramian()) < 1e-11


@pytest.mark.parametrize("n", [6, 120])
def test_defective_drift(n):
    noise = np.random.default_rng(5).standard_normal((n, n)) / np.sqrt(n)
    jordan = sb.StochasticLTI(np.eye(n, k=1) - 2 * np.eye(n), np.ones(n), N=noise)
    system = ref.transformed(jordan, ref.orthogonal(5, n))
    for type in "co":
        assert ref.residual(system, system.gramian(type), type) <= 1e-12


def test_dense_noise_on_several_blocks_of_rows():
    rng, n = np.random.default_rng(6), 270
    A, N = rng.standard_normal((2, n, n)) / np.sqrt(n)
    system = sb.StochasticLTI(A - 2 * np.eye(n), rng.standard_normal((n, 2)), N=N / 2)
    assert ref.residual(system, system.gramian()) <= 1e-12


@pytest.mark.parametrize("n", [8, 60])
def test_coupling_just_below_one_converges(n):
    system = ref.random_system(7, n, coupling=0.995)
    assert system.is_mean_square_stable()
    assert ref.residual(system, system.gramian()) <= 1e-12
    assert np.linalg.eigvalsh(system.gramian())[0] > 0


@pytest.mark.parametrize("n", [8, 60])
def test_coupling_just_above_one_is_refused(n):
    system = ref.random_system(7, n, coupling=1.002)
    assert not system.is_mean_square_stable()
    with pytest.raises(sb.NotStableError, match=r"scaled below 0\.999.*horizon=T"):
        system.gramian()


@pytest.mark.parametrize("coupling", [1e-6, 0.995, 1.002, 50])
def test_abscissa_on_both_sides_of_zero(coupling):
    system = ref.random_system(8, 8, coupling=coupling)
    assert system.spectral_abscissa() == approx(ref.abscissa(system), rel=1e-9)


def test_abscissa_of_an_unstable_drift():
    system = ref.random_system(8, 8)
    system = ref.rebuilt(system, A=system.A + 2 * np.eye(8))
    assert system.spectral_abscissa() == approx(ref.abscissa(system), rel=1e-10)


def test_rates_far_apart():
    system = sb.StochasticLTI(np.diag([-1e-9, -1e9]), np.eye(2), N=[])
    assert system.is_mean_square_stable()
    assert_allclose(system.gramian().diagonal(), [5e8, 5e-10], rtol=1e-12)


@pytest.mark.parametrize("horizon", [None, 1.0])
def test_a_cascade_is_accurate_in_any_units(horizon):
    system = ref.random_system(9, 5, noises=1)
    system = ref.rebuilt(system, A=np.triu(system.A, 1) - np.eye(5), N=np.triu(system.N[0]) / 2)
    units = 10.0 ** np.array([-6, 5, -3, 0, 6])
    scaled = ref.transformed(system, np.diag(units))
    for type, power in (("c", units), ("o", 1 / units)):
        found = scaled.gramian(type, horizon=horizon) / np.outer(power, power)
        assert ref.distance(found, ref.gramian(system, type, horizon=horizon)) < 1e-9


@pytest.mark.parametrize("horizon", [None, 1.0])
def test_thin_noises_on_states_in_different_units(horizon):
    system, units = ref.random_system(0, 3, noisy_rows=1), np.array([1, 1e7, 1e-6])
    scaled = ref.transformed(system, np.diag(units))
    for type, power in (("c", units), ("o", 1 / units)):
        found = scaled.gramian(type, horizon=horizon) / np.outer(power, power)
        assert ref.distance(found, ref.gramian(system, type, horizon=horizon)) < 1e-11


@pytest.mark.parametrize("noises", [0, 2])
@pytest.mark.parametrize("horizon", [None, 1.0])
def test_solver_tol_is_reached_or_raises(noises, horizon):
    system = ref.random_system(10, 12, noises=noises)
    P = system.gramian(horizon=horizon, solver_tol=1e-5)
    if horizon:
        assert ref.distance(P, ref.gramian(system, horizon=horizon)) <= 1e-5
    else:
        assert ref.residual(system, P) <= 1e-5
    with pytest.raises(sb.ConvergenceError, match=r"reached .* not 1e-30"):
        system.gramian(horizon=horizon, solver_tol=1e-30)


def test_h2_norm_warns_of_feedthrough():
    with pytest.warns(UserWarning, match="leaves out D"):
        assert sb.StochasticLTI(-1, 1, 1, 1, N=1).h2_norm() == approx(1)


def test_observability_gramian_with_an_unobservable_unstable_state():
    system = sb.StochasticLTI([[-1, 0], [1, 1]], [1, 1], [1, 0], N=np.eye(2), E=np.diag([2, 1]))
    assert_allclose(system.gramian("o"), la.block_diag(4 / 3, 0), atol=1e-14)
    with pytest.raises(sb.NotStableError, match="not Hurwitz"):
        system.gramian("c")


FAINT = {  # A, B and C, where the states after the first are in units of `unit`
    "input": ([[-1, 0], [0, 1]], [1, 1], [1, 1]),
    "only output": ([[-1, 0], [0, 1]], [1, 1], [0, 1]),
    "drift": ([[-1, 0], [1, 1]], [1, 0], [1, 1]),
    "oscillator": ([[-1, 0, 0], [0, 0, 1], [0, -1, 0]], [1, 0, 1], [1, 1, 0]),
    "double integrator": ([[-1, 0, 0], [0, 0, 1], [0, 0, 0]], [1, 0, 1], [1, 1, 0]),
    "beside a stable one": (np.diag([-1, -2, 1]), [1, 1, 1], [1, 1, 1]),
}


@pytest.mark.parametrize("kind", FAINT)
@pytest.mark.parametrize("unit", [1e13, 1e30])
def test_an_unstable_state_in_large_units_is_reached(kind, unit):
    system = sb.StochasticLTI(*FAINT[kind], N=[])
    T = np.diag([1] + [1 / unit] * (system.nstates - 1))
    system = ref.transformed(system, T)
    dual = sb.StochasticLTI(system.A.T, system.C.T, system.B.T, N=[])
    for call in (system.h2_norm, lambda: dual.gramian("o")):
        with pytest.raises(sb.NotStableError, match="not Hurwitz"):
            call()
    with pytest.raises(sb.NotStableError, match="rom is not stable"):
        sb.StochasticLTI(-1, 1, N=[]).error_bound(system)


def test_an_unstable_state_that_only_rounding_reaches_is_left_out():
    system = sb.StochasticLTI(np.diag([-1, 1]), [1, 1e-13], [1, 1], N=[])
    assert system.h2_norm() == approx(0.5**0.5)


def test_a_stable_state_in_large_units_stays_in_the_realization():
    system = sb.StochasticLTI(np.diag([-1, -2]), [1, 1e-13], [1, 1e13], N=[])
    assert system.minimal_stable_realization().h2_norm() == approx((1 / 2 + 2 / 3 + 1 / 4) ** 0.5)


@pytest.mark.parametrize("place", [0, 20, 39])
def test_conserved_heat_is_unreached_wherever_the_output_is(place):
    """The rod is insulated, and the input only moves heat between its first two cells."""
    difference = np.diff(np.eye(40), axis=0)
    rod = sb.StochasticLTI(-difference.T @ difference, difference[0], np.eye(40)[place], N=[])
    expected = la.solve_continuous_lyapunov(rod.A - 1 / 40, -rod.B @ rod.B.T)
    assert ref.distance(rod.gramian(), expected) < 1e-10
