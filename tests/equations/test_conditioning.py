"""Models in ill-conditioned bases, and the remedies that error messages name."""

import re
from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import signal

import stochbilin as sb
from stochbilin._equations.dense.twofold import Twofold

from .. import large, precise
from .. import reference as ref
from ..data import shared

pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")

FILTERS = {
    "butterworth": lambda n, cut: signal.butter(n, cut, analog=True),
    "chebyshev": lambda n, cut: signal.cheby1(n, 1, cut, analog=True),
    "bessel": lambda n, cut: signal.bessel(n, cut, analog=True),
    "elliptic": lambda n, cut: signal.ellip(n, 0.01, 120, cut, analog=True),
}


def companion(order, cut=1.0, kind="butterworth", N=()):
    return sb.StochasticLTI(*signal.tf2ss(*FILTERS[kind](order, cut))[:3], N=list(N))


def h2_distance(system, rom, cut=1.0):
    """Integrate |G − Ĝ|² over ω = cut·tan θ, with G from the companion form's polynomials."""
    angles = (np.arange(4000) + 0.5) * np.pi / 8000
    s, powers = 1j * np.tan(angles), cut ** -np.arange(1.0, system.nstates + 1)
    full = np.polyval(system.C[0] * powers, s) / np.polyval([1, *(-system.A[0] * powers)], s)
    states = np.linalg.solve(cut * s[:, None, None] * np.eye(rom.nstates) - rom.A, rom.B[None])
    squares = abs(full - (rom.C @ states).ravel()) ** 2 / np.cos(angles) ** 2
    return np.sqrt(cut * squares.mean() / 2)


def assert_sharp(bound, truth):
    assert truth * (1 - 1e-6) <= bound <= truth * 1.001


def twins(seed, size, noises=1, mass=False, rate=3):
    """Return a system, exactly the same one in a basis T of condition size⁴, and T⁻¹."""
    rng, n = np.random.default_rng(seed), 4
    A, B, C, *N = (rng.integers(-8, 9, (n, n)) / 16 for _ in range(3 + noises))
    A, B, C = A - rate * np.eye(n), B[:, :2] + np.eye(n, 2), C[:2] + np.eye(2, n)
    T = inverse = np.eye(n)
    for k in range(2):  # shears with integer inverses, so that nothing is rounded
        shear = np.zeros((n, n))
        shear[:2, 2:] = rng.integers(size // 2, size + 1, (2, 2))
        shear = shear.T if k else shear
        T, inverse = T @ (np.eye(n) + shear), (np.eye(n) - shear) @ inverse
    left, E = (np.eye(n), T) if mass else (inverse, None)
    skewed = sb.StochasticLTI(left @ A @ T, left @ B, C @ T, N=[left @ M @ T for M in N], E=E)
    return sb.StochasticLTI(A, B, C, N=N), skewed, inverse


@pytest.mark.parametrize(("order", "value"), [(20, 1.1022e-4), (24, 1.0993e-3), (25, 1.7574e-3)])
def test_butterworth(order, value):
    system = companion(order)
    rom = system.reduce_bt(12)
    assert h2_distance(system, rom) == approx(value, rel=1e-4)
    assert_sharp(system.error_bound(rom), h2_distance(system, rom))
    assert_sharp(system.error_bound(rom, solver_tol=1e-6), h2_distance(system, rom))
    theirs = ct.balred(system.to_statespace(), 12)
    assert_sharp(system.error_bound(theirs), h2_distance(system, theirs))
    assert system.h2_norm() ** 2 == approx(1 / (2 * order * np.sin(np.pi / 2 / order)), rel=1e-9)


@pytest.mark.parametrize("cut", [1e-3, 1, 1e6])
@pytest.mark.parametrize(
    ("kind", "order"), [("butterworth", 30), ("chebyshev", 14), ("bessel", 24), ("elliptic", 11)]
)
def test_filters(kind, order, cut):
    system = companion(order, cut, kind)
    rom = system.reduce_bt(order // 2)
    assert_sharp(system.error_bound(rom), h2_distance(system, rom, cut))
    unit = companion(order, 1, kind).hankel_singular_values()
    assert_allclose(system.hankel_singular_values(), unit, atol=1e-7)


def test_other_reductions_of_a_companion_form():
    system = companion(24)
    for rom in (system.reduce_h2(8), system.reduce_os(8), system.reduce_bt(8, horizon=400)):
        assert_sharp(system.error_bound(rom), h2_distance(system, rom))
    rom = system.reduce_bt(tol=1e-4)
    fewer = system.reduce_bt(rom.nstates - 1)
    assert h2_distance(system, rom) <= 1e-4 < h2_distance(system, fewer)
    assert system.minimal_stable_realization().nstates == 24


def test_noise_that_only_shifts_a_companion_form():
    """N = cI acts on the second moments as the drift A + ½c² does."""
    noisy = companion(25, N=[0.25 * np.eye(25)])
    assert noisy.spectral_abscissa() == approx(0.0625 - 2 * np.sin(np.pi / 50), rel=1e-6)
    quiet = ref.rebuilt(companion(25), A=noisy.A + np.eye(25) / 32)
    assert_allclose(noisy.hankel_singular_values(), quiet.hankel_singular_values(), atol=1e-6)
    assert_sharp(noisy.error_bound(noisy.reduce_bt(12)), quiet.error_bound(quiet.reduce_bt(12)))


def test_one_sided_model_is_stable_or_warns(recwarn):
    rom = companion(16, 1e-3).reduce_os(8)
    assert (rom.spectral_abscissa() > 0) == any("unstable" in str(w.message) for w in recwarn)


def test_badly_scaled_circuit():
    data = scipy.io.loadmat(shared("slicot/tline.mat"))
    system = sb.StochasticLTI(data["A"], data["B"], data["C"], N=[], E=data["E"])
    assert_sharp(system.error_bound(system.reduce_bt(30)), 18639030.153)  # from 400-bit arithmetic


def test_large_state_error_does_not_hide_a_small_output_error():
    U = la.hadamard(4) / 2
    A, C = U @ np.diag([-1.0, -2, -3, -4]) @ U, np.array([1, 2.0**-30, 0, 0]) @ U
    system, rom = sb.StochasticLTI(A, U @ np.ones(4), C, N=[]), sb.StochasticLTI(-1, 1, 1, N=[])
    assert 2.0**-31 <= system.error_bound(rom) <= 1.001 * 2.0**-31


@given(
    st.integers(0, 10**6),
    st.sampled_from([4, 20, 100, 300]),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from([(3, None), (3, 1.0), (-1, 1.0)]),
)
def test_results_do_not_depend_on_the_basis(seed, size, noises, mass, time):
    rate, horizon = time
    plain, skewed, inverse = twins(seed, size, noises, mass, rate)
    P = inverse @ ref.gramian(plain, horizon=horizon) @ inverse.T
    assert_allclose(skewed.gramian(horizon=horizon), P, atol=1e-7 * abs(P).max())
    rom = skewed.reduce_bt(2, horizon=horizon) if rate < 0 else skewed.reduce_bt(2)
    truth = precise.error_factor(plain, rom, horizon=horizon)
    assert truth <= skewed.error_bound(rom, horizon=horizon) <= 1.001 * truth
    if horizon is None:
        values = plain.hankel_singular_values()
        assert_allclose(skewed.hankel_singular_values(), values, atol=1e-7 * values[0])
        assert plain.error_bound(skewed) < 1e-10 * plain.h2_norm()


def test_twofold_product_and_solve():
    M, exact = la.hilbert(9), np.vectorize(Fraction, otypes=[object])
    X = Twofold.of(np.eye(9)).solved(M)
    image = X.times(M)
    product = (exact(X.high) + exact(X.low)) @ exact(M)
    assert abs(exact(image.high) + exact(image.low) - product).max() < 1e-19
    assert abs(exact(M) @ (exact(X.high) + exact(X.low)) - exact(np.eye(9))).max() < 1e-18


def _tasks():
    system, filtered = ref.random_system(1, 6), companion(25)
    rom, A, Q = system.reduce_bt(3), filtered.A, filtered.B @ filtered.B.T
    marginal = ref.random_system(1, 6, coupling=1 - 1e-9)
    return {
        "dense": (system.gramian, 1e-30),
        "lowrank": (lambda **k: system.gramian(solver="lowrank", **k), 1e-30),
        "horizon": (lambda **k: system.gramian(horizon=1, **k), 1e-17),
        "bound": (lambda **k: system.error_bound(rom, **k), 1e-30),
        "marginal": (lambda **k: marginal.reduce_bt(3, **k), None),
        "companion": (filtered.gramian, 1e-14),
        "lyapunov": (lambda **k: sb.solve_lyapunov(A, [], Q, **k), 1e-14),
        "sylvester": (lambda **k: sb.solve_sylvester(A, [], A, [], Q, **k), 1e-14),
        "decomposition": (
            lambda **k: filtered.error_decomposition(filtered.reduce_os(6), **k),
            1e-14,
        ),
    }


def test_a_larger_solver_tol_helps():
    for name, (task, tol) in _tasks().items():
        with pytest.raises(sb.ConvergenceError, match="ass a larger solver_tol"):
            task(solver_tol=tol)
        assert task(solver_tol=1e-3) is not None, name


def test_the_tolerance_that_was_reached_can_be_asked_for():
    system = companion(25)
    with pytest.raises(sb.ConvergenceError) as caught:
        system.gramian(solver_tol=1e-14)
    tol = 2 * float(re.search(r"residual of (\S+),", str(caught.value))[1])
    P = system.gramian(solver_tol=tol)
    assert np.linalg.norm(system.A @ P + P @ system.A.T + system.B @ system.B.T) <= 2 * tol


def test_leaving_out_solver_tol_helps():
    system = companion(32)
    with pytest.raises(sb.ConvergenceError, match="leave out solver_tol"):
        system.gramian("o", solver_tol=1e-8)
    assert system.gramian("o")[0, 0] == approx(system.h2_norm() ** 2)


def test_a_singular_equation_gets_no_advice_on_the_tolerance():
    for A in (-np.eye(2), -sp.eye_array(5001)):
        with pytest.raises(sb.ConvergenceError, match=r"singular.* for that\.$"):
            sb.solve_sylvester(A, [], 1, [], np.ones((A.shape[0], 1)))


def test_a_horizon_helps():
    marginal, rom = ref.random_system(1, 6, coupling=1 - 1e-10), ref.random_system(2, 3)
    for system, other in ((marginal, rom), (rom, marginal)):
        with pytest.raises(sb.ConvergenceError, match="pass horizon=T to error_bound"):
            system.error_bound(other)
        assert_sharp(
            system.error_bound(other, horizon=1), ref.error_factor(system, other, horizon=1)
        )
    unstable = sb.StochasticLTI(1, 1, N=1)
    with pytest.raises(sb.NotStableError, match="to gramian, reduce_os, reduce_bt or error_bound"):
        unstable.h2_norm()
    assert unstable.error_bound(unstable.reduce_bt(1, horizon=1)) < 1e-5
    with pytest.raises(ValueError, match="shorter horizon"):
        unstable.reduce_os(1, horizon=1e4)
    assert unstable.reduce_os(1, horizon=10).nstates == 1


def test_a_horizon_helps_a_large_system():
    plant = sb.StochasticLTI(sp.eye_array(2600), np.ones(2600), N=[])
    with pytest.raises(sb.NotStableError, match="pass horizon=T"):
        plant.reduce_os(1)
    assert plant.reduce_os(1, horizon=1).A == pytest.approx(1)


def test_the_advice_on_noise_and_gamma_helps():
    with pytest.raises(sb.NotStableError) as caught:
        sb.StochasticLTI(-1, 1, N=1.5).gramian()
    limit = float(re.search(r"scaled below (\S+)\.", str(caught.value))[1])
    assert sb.StochasticLTI(-1, 1, N=1.5 * 0.99 * limit).is_mean_square_stable()
    plain = companion(25)
    system = sb.BilinearSystem(plain.A, plain.B, plain.C, N=[np.eye(25)])
    with pytest.raises(sb.NotStableError, match=r"2\.8218.*gamma='auto'"):
        system.reduce_bt(12)
    assert system.error_bound(system.reduce_bt(12, gamma="auto")) < 0.1
    small = sb.BilinearSystem(-np.diag([1.0, 2]), [1, 1], N=[3 * np.eye(2)])
    rom = small.reduce_os(1, gamma="auto")
    with pytest.raises(ValueError, match="leave it out"):
        small.error_decomposition(rom, gamma=3.18198)
    assert small.error_decomposition(rom).defect <= 0


def test_a_loose_lowrank_bound_comes_with_a_warning():
    system = companion(25)
    rom = system.reduce_bt(12)
    with pytest.warns(UserWarning, match=r"too large.*pass solver='dense'"):
        assert system.error_bound(rom, solver="lowrank", solver_tol=1e-4) > 1.7574e-3
    assert system.error_bound(rom, solver="dense", solver_tol=1e-4) == approx(1.7574e-3, rel=1e-4)


def test_the_advice_on_solvers_helps():
    heat = large.heat(15)
    wide = sb.StochasticLTI(heat.A, np.eye(225), N=[])
    with pytest.raises(ValueError, match="pass solver='dense'"):
        wide.gramian(solver="lowrank")
    assert wide.gramian(solver="dense").shape == (225, 225)
    whole = sb.StochasticLTI(heat.A, heat.B, N=[])
    with pytest.raises(ValueError, match="Use reduce_os"):
        whole.reduce_bt(3, solver="lowrank")
    assert whole.reduce_os(3, solver="lowrank").nstates == 3
    huge = sb.StochasticLTI(-sp.eye_array(5001), np.ones(5001), N=[])
    with pytest.raises(ValueError, match="Pass solver='lowrank'"):
        huge.gramian("cf", solver="dense")
    with pytest.raises(ValueError, match="Pass type='cf'"):
        huge.gramian()
    with pytest.raises(ValueError, match="Pass solver='lowrank'"):
        huge.reduce_os(1, horizon=1, solver="dense")
    assert huge.gramian("cf", solver="lowrank").shape[1] == 5001
    assert huge.reduce_os(1, horizon=1, solver="lowrank").nstates == 1
