"""Error bounds, directional bounds and the decomposition of the bound."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb

from .. import precise
from .. import reference as ref

KINDS = {
    "plain": {},
    "mass": {"mass": True, "sparse": True},
    "correlated": {"covariance": True},
    "strong": {"coupling": 0.995},
    "no noise": {"noises": 0},
    "bilinear": {"bilinear": True},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def assert_tight(bound, truth):
    assert truth <= bound <= truth * (1 + 1e-6)


def fast_decay(n=9):
    """Return a nonsymmetric system whose error falls by a large factor with each order."""
    rng = np.random.default_rng(0)
    A = -np.diag(np.linspace(1, 2, n)) + 0.02 * rng.standard_normal((n, n))
    return sb.StochasticLTI(A, np.ones(n), rng.standard_normal((2, n)), N=0.8 * np.eye(n))


@each_kind
@pytest.mark.parametrize("method", ["reduce_os", "reduce_bt"])
def test_bound_is_tight_and_never_too_small(kind, method):
    system = ref.random_system(1, 6, **KINDS[kind])
    rom = getattr(system, method)(3)
    assert_tight(system.error_bound(rom), precise.error_factor(system, rom))
    state = precise.error_factor(system, rom, V=rom.projection.V)
    assert_tight(system.error_bound(rom, of="state"), state)


@pytest.mark.parametrize(("method", "order"), [("reduce_os", 6), ("reduce_bt", 5)])
@pytest.mark.parametrize("foreign", [False, True])
def test_bound_where_the_traces_cancel(method, order, foreign):
    system = fast_decay()
    rom = getattr(system, method)(order)
    truth = precise.error_factor(system, rom)
    assert truth < 1e-5 * system.h2_norm()
    assert_tight(system.error_bound(ref.rebuilt(rom) if foreign else rom), truth)


@each_kind
def test_bound_of_an_exact_model_is_tiny_but_not_zero(kind):
    system = ref.random_system(2, 5, **KINDS[kind])
    for rom in (system.reduce_os(5), system.reduce_bt(5), system):
        assert precise.error_factor(system, rom) < system.error_bound(rom) < 1e-10


@pytest.mark.parametrize("solver_tol", [1e-2, 1e-8])
def test_a_rough_gramian_does_not_spoil_the_bound(solver_tol):
    system = ref.random_system(3, 8)
    rom = system.reduce_os(4, solver_tol=solver_tol)
    assert_tight(system.error_bound(rom, solver_tol=solver_tol), precise.error_factor(system, rom))


@pytest.mark.parametrize("order", [2, 9])
def test_unrelated_model(order):
    system, rom = ref.random_system(4, 6, mass=True), ref.random_system(5, order, mass=True)
    assert_tight(system.error_bound(rom), precise.error_factor(system, rom))
    with pytest.raises(ValueError, match="not reduced from this system"):
        system.error_bound(rom, of="state")


def test_model_without_noise():
    system = ref.random_system(6, 6)
    linear = ct.balred(system.to_statespace(), 3)
    rom = sb.StochasticLTI.from_statespace(linear, N=[None, None])
    assert_tight(system.error_bound(linear), precise.error_factor(system, rom))
    quiet = sb.StochasticLTI.from_statespace(linear, N=[])
    assert quiet.error_bound(system) == approx(system.error_bound(linear), rel=1e-9)


def test_unstable_model_is_named():
    with pytest.raises(sb.NotStableError, match=r"^rom .*abscissa 0\.25"):
        sb.StochasticLTI(-1, 1, N=1).error_bound(sb.StochasticLTI(-1, 1, N=1.5))


def test_other_feedthrough_bounds_only_the_state():
    system = ref.random_system(7, 4)
    other, rom = ref.rebuilt(system, D=np.ones((3, 2))), system.reduce_os(2)
    with pytest.raises(ValueError, match="another D"):
        other.error_bound(rom)
    assert other.error_bound(rom, of="state") == system.error_bound(rom, of="state")


def test_input_scales_the_bound_by_its_norm():
    system = ref.random_system(8, 4)
    rom = system.reduce_os(2)
    inputs = [[0, 3, 3], [4, 0, 0]]  # trapezoids: 4.5 + 18 and 8
    assert system.error_bound(rom, [0, 1, 3], inputs) == approx(
        system.error_bound(rom) * np.sqrt(30.5), rel=1e-12
    )
    assert system.error_bound(rom, [0, 1], 0) == 0


@each_kind
def test_directional_bound(kind):
    system, z = ref.random_system(9, 6, **KINDS[kind]), np.arange(6.0) - 2
    assert system.directional_bound(z) == approx(np.sqrt(z @ ref.gramian(system) @ z), rel=1e-8)
    factor = 3 * np.sqrt(2) * (np.exp(9) if kind == "bilinear" else 1)
    assert system.directional_bound(z, [0, 1], 3) == approx(factor * system.directional_bound(z))


def test_directional_bound_where_nothing_arrives():
    system = sb.StochasticLTI([[-1, -1], [-1, -1]], [1, 1], N=[])
    assert system.directional_bound([1, -1]) < 1e-14
    assert system.directional_bound([1, 1]) == approx(1)


@each_kind
def test_decomposition(kind):
    system = ref.random_system(10, 7, **KINDS[kind])
    gamma = 2.0 if kind == "bilinear" else None
    rom = system.reduce_os(3, gamma=gamma)
    parts, gamma = system.error_decomposition(rom), gamma or 1.0
    square = ref.error_factor(system, rom, V=rom.projection.V, gamma=gamma) ** 2
    values = np.linalg.eigvalsh(ref.gramian(system, gamma=gamma))[::-1]
    assert_allclose(parts.discarded, values[3:], rtol=1e-8)
    assert parts.defect == approx(np.trace(ref.gramian(rom, gamma=gamma)) - values[:3].sum())
    assert parts.defect + parts.discarded @ parts.W0.diagonal() == approx(square, rel=1e-8)
    assert parts.discarded @ parts.W.diagonal() == approx(square, rel=1e-8)


def test_decomposition_of_a_marginal_model():
    system = sb.StochasticLTI([[0, -10], [1, -10]], [0, 10], N=[])
    parts = system.error_decomposition(system.reduce_os(1))
    assert parts.W is None
    assert_allclose([parts.defect, parts.discarded.item(), parts.W0.item()], [-50, 5, 21])


def test_decomposition_of_a_marginal_system():
    system = sb.StochasticLTI(np.diag([-1, -2, 0]), [1, 1, 0], N=np.diag([1, 0.5, 0]))
    rom = system.reduce_os(1)
    parts = system.error_decomposition(rom)
    assert parts.discarded @ parts.W.diagonal() == approx(system.error_bound(rom) ** 2)


def test_decomposition_takes_plain_one_sided_models_only():
    system = ref.random_system(11, 5)
    for rom in (
        system.reduce_bt(3),
        system.reduce_os(3, horizon=20),
        system.reduce_os(3, initial_states=np.ones(5)),
        system.reduce_os(3).reduce_os(2),
        ref.rebuilt(system.reduce_os(3)),
    ):
        with pytest.raises(ValueError, match="rom must come straight"):
            system.error_decomposition(rom)


@pytest.mark.parametrize("height", [100.0, 1e-200, 1e200])
@pytest.mark.parametrize("start", [0.7137, 3.3011, 3.9871])
def test_a_short_pulse_counts_in_the_norm(start, height):
    lag, nothing = sb.StochasticLTI(-1, 1, N=[]), ct.ss(-1, 0, 0, 0)
    bound = lag.error_bound(nothing, [0, 4, 8], lambda t: height * (start < t < start + 1e-3))
    assert_tight(bound, height * np.sqrt(1e-3 / 2))


def test_norms_of_functions_that_no_polynomial_fits():
    lag = sb.StochasticLTI(-0.5, 1, N=[])  # P = 1
    assert 2**0.5 <= lag.directional_bound(1, [0, 1], lambda t: t and t**-0.25) < 1.4143
    assert 1 <= lag.directional_bound(1, [0, 1], lambda t: 1e7 * (t < 1e-14)) < 100
    assert lag.directional_bound(1, [0, 1], lambda t: 1.0 * (t >= 1)) < 1e-5
    for power in (-0.45, -0.5, -1):
        with pytest.raises(sb.ConvergenceError, match="could not be integrated"):
            lag.directional_bound(1, [0, 1], lambda t, power=power: t and t**power)
