"""The scaling γ of bilinear systems."""

import numpy as np
import pytest
from pytest import approx
from scipy.io import loadmat

import stochbilin as sb

from .. import reference as ref
from ..data import shared


@pytest.fixture(scope="module")
def system():
    return ref.random_system(1, 6, bilinear=True, mass=True, coupling=4)


def test_critical_gamma(system):
    assert system.critical_gamma() == approx(2, rel=1e-10)
    assert system.is_mean_square_stable(gamma=2.001)
    assert not system.is_mean_square_stable(gamma=1.999)
    with pytest.raises(sb.NotStableError, match=r"gamma=1 is too small.* 2\. "):
        system.gramian()
    with pytest.raises(sb.NotStableError, match="not Hurwitz"):
        sb.BilinearSystem(1, 1, N=1).critical_gamma()


def test_auto_gamma(system):
    assert ref.distance(system.gramian(gamma="auto"), ref.gramian(system, gamma=3)) < 1e-9
    assert sb.BilinearSystem(-1, 1, N=0.5).gramian(gamma="auto") == approx(1 / 1.75)


def test_auto_gamma_with_an_unreachable_unstable_state():
    system = sb.BilinearSystem(np.diag([-2, 1]), [1, 0], N=np.diag([4, 0]))
    assert system.h2_norm(gamma="auto") == approx(np.sqrt(1 / 20))  # γ = 3


def test_the_unscaled_matrices_are_projected(system):
    rom, (A, B, _, N) = system.reduce_bt(3, gamma=3), ref.plain(system)
    V, W = rom.projection.V, rom.projection.W
    for found, expected in zip((rom.A, rom.B, *rom.N), (A @ V, B, *(N @ V)), strict=True):
        assert ref.distance(found, W.T @ expected) < 1e-12


@pytest.mark.parametrize(("given", "used"), [(None, 3), (5, 5)])
def test_bound_has_both_factors(system, given, used):
    rom = system.reduce_os(3, gamma=3)
    factor = used * ref.error_factor(system, rom, gamma=used)
    assert system.error_bound(rom, gamma=given) == approx(factor, rel=1e-9)
    bound = system.error_bound(rom, [0, 2], 0.1, gamma=given)  # ‖u‖ = 0.2
    assert bound == approx(factor * 0.2 * np.exp(used**2 * 0.02), rel=1e-9)


def test_only_multiplying_inputs_count_in_the_exponent():
    system, inputs = sb.BilinearSystem(-1, [[1, 1]], N=[None, 1]), [[3, 3], [4, 4]]
    assert system.directional_bound(1, [0, 1], inputs) == approx(np.sqrt(2) * 5 * np.exp(8))
    huge = system.directional_bound(1, [0, 1], [[1e200, 1e200], [0, 0]])
    assert huge == approx(np.sqrt(2) * 1e200)
    rom = sb.BilinearSystem(-1, [[1, 1]], N=[0.5, None])
    assert system.error_bound(rom, [0, 1], inputs) == approx(
        system.error_bound(rom) * 5 * np.exp(12.5)
    )


def test_a_model_that_equals_its_parent_remembers_gamma():
    system = sb.BilinearSystem(-1, 1, N=2)
    for rom in (system.reduce_os(1, gamma=3), system.minimal_stable_realization(gamma=3)):
        assert system.error_bound(rom) < 1e-13
        assert rom.error_bound(rom) < 1e-13


@pytest.mark.parametrize("size", [1e-3, 0.3, 3])
def test_best_gamma_is_near_the_minimum(system, size):
    rom = system.reduce_os(3, gamma=3)
    energy = 2 * size**2
    gammas = np.sqrt(4 + np.geomspace(1e-3, 30, 40) / energy)
    least = min(
        gamma * ref.error_factor(system, rom, gamma=gamma) * np.exp(gamma**2 * energy / 2)
        for gamma in gammas
    )
    best = system.error_bound(rom, [0, 1], size, gamma="best")
    assert best == approx(least * np.sqrt(energy), rel=0.01)
    assert best <= system.error_bound(rom, [0, 1], size)


def test_best_gamma_without_multiplying_inputs():
    system = sb.BilinearSystem(-2, 1, N=[])
    assert system.directional_bound(1, [0, 1], 1, gamma="best") == approx(0.5)
    assert system.directional_bound(1, [0, 1], 0, gamma="best") == 0


def test_best_gamma_passes_over_gramians_that_overflow():
    system, rom = sb.BilinearSystem(-1, 1, N=1), sb.BilinearSystem(-1, 0, N=1)
    best = system.error_bound(rom, [0, 1], 30, gamma="best", horizon=1)
    gammas = np.geomspace(0.1, 1, 200)
    rates = 1 / gammas**2 - 2
    least = (30 * np.sqrt(np.expm1(rates) / rates) * np.exp(450 * gammas**2)).min()
    assert 0.999 * least < best < 1.1 * least


@pytest.mark.parametrize(("gamma", "advice"), [(None, "gamma='best'"), ("best", "No gamma")])
@pytest.mark.parametrize("size", [100, 1e200])
def test_overflow_gives_inf_with_a_warning(system, gamma, advice, size):
    with pytest.warns(RuntimeWarning, match=advice):
        assert system.error_bound(system.reduce_os(3, gamma=3), [0, 1], size, gamma=gamma) == np.inf


def test_best_gamma_needs_an_input_and_a_gramian(system):
    with pytest.raises(ValueError, match="pass timepts and inputs"):
        system.error_bound(system, gamma="best")
    with pytest.raises(sb.NotStableError, match="not Hurwitz"):
        sb.BilinearSystem(1, 1, N=1).directional_bound(1, [0, 1], 1, gamma="best")


@pytest.mark.parametrize(
    "options", [{}, {"mass": True, "sparse": True}, {"noisy_rows": 1}], ids=str
)
def test_critical_gamma_without_the_eigensolver(monkeypatch, options):
    def fail(*_):
        raise sb.ConvergenceError("no convergence")

    monkeypatch.setattr("stochbilin._equations.dense.equation.perron_pair", fail)
    system = ref.random_system(1, 6, bilinear=True, coupling=4, **options)
    assert 2 - 1e-12 <= system.critical_gamma() <= 2 + 1e-6
    assert system.spectral_abscissa() == approx(ref.abscissa(system), rel=1e-5)
    with pytest.raises(sb.NotStableError, match="gamma=1 is too small"):
        system.gramian()


def test_critical_gamma_under_convection():
    """The value is from sparse Kronecker matrices, in units that make the convection skew."""
    A = ref.dense(loadmat(shared("slicot/pde.mat"))["A"]).astype(float)
    system = sb.BilinearSystem(A, np.ones(84), N=70.678 * np.diag(np.cos(np.arange(84))))
    assert system.critical_gamma() ** 2 == approx(4.527104001745, rel=1e-9)
