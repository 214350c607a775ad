"""The published values of the heat experiment, and those of the other benchmark models."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp

import stochbilin as sb
from benchmarks.rail import steel_rail
from stochbilin._bounds import error_factor

from . import reference as ref
from .data import paper, shared


def paper_input(t):
    return np.exp(-t / 2) * np.sin(10 * t)


@pytest.fixture(scope="module")
def heat():
    return sb.models.stochastic_heat(20)


@pytest.fixture(scope="module")
def rail():
    return steel_rail(shared("rail/ODE_unit_matrices_371.mat"))


def test_heat_gramian(heat):
    published = paper("spectra")["gramian_eigenvalue"]
    assert_allclose(heat.gramian_eigenvalues()[:25], published[:25], rtol=1e-6)
    assert heat.h2_norm() ** 2 == approx(8.6096407364, rel=1e-10)
    for type in "co":
        assert ref.residual(heat, heat.gramian(type), type) <= 1e-12


def test_heat_hankel_values(heat):
    assert_allclose(
        heat.hankel_singular_values()[:3], [0.16811561, 0.07452682, 0.03387868], atol=5e-9, rtol=0
    )
    plotted = np.sqrt(np.linalg.svd(heat.gramian() @ heat.gramian("o"), compute_uv=False))
    assert_allclose(plotted[:25], paper("spectra")["sqrt_singular_value_of_PQ"][:25], rtol=1e-6)


def test_heat_stability(heat):
    assert heat.is_mean_square_stable()
    assert heat.spectral_abscissa() == approx(-33.684231, abs=5e-7)
    assert sb.models.bilinear_heat(20).critical_gamma() ** 2 == approx(0.4554794, abs=5e-8)


@pytest.mark.parametrize(("method", "published"), [("os", 3.0242e-3), ("bt", 3.1186e-3)])
def test_heat_error_curves(heat, method, published):
    roms = getattr(heat, f"reduce_{method}")(range(1, 26))
    assert_allclose(list(map(heat.error_bound, roms)), paper("error_factor")[method], rtol=1e-6)
    assert heat.error_bound(roms[-1], [0, 1], paper_input) == approx(published, abs=1e-7)


def test_heat_bound_keeps_falling_where_the_traces_cancel(heat):
    orders = [60, 80, 95]
    bounds = np.array([heat.error_bound(rom) for rom in heat.reduce_os(orders)])
    assert_allclose(bounds[:2], [3.71e-5, 2.85e-6], rtol=2e-3)
    with pytest.warns(UserWarning, match="order 160"):
        last = heat.error_bound(heat.reduce_os(160))
    assert 0 < last < bounds[2] < 1e-6
    least = [np.sqrt(heat.gramian_eigenvalues()[order:].sum()) for order in orders]
    assert np.all(bounds > least)


def test_heat_bound_does_not_need_the_basis(heat):
    rom = heat.reduce_os(80)
    assert heat.error_bound(ref.rebuilt(rom)) == approx(heat.error_bound(rom), rel=1e-6)


def test_bilinear_heat_bounds():
    plant = sb.models.bilinear_heat(20)
    roms = plant.reduce_os(25), plant.reduce_bt(25)
    bounds = [plant.error_bound(rom, [0, 10], paper_input) for rom in roms]
    assert_allclose(bounds, [4.949e-3, 5.104e-3], atol=5e-7, rtol=0)


@pytest.mark.parametrize("name", ["building", "CDplayer", "iss", "pde"])
def test_slicot_hankel_values(name):
    stored = scipy.io.loadmat(shared(f"slicot/{name}.mat"))
    found = sb.StochasticLTI(stored["A"], stored["B"], stored["C"], N=[]).hankel_singular_values()
    published = np.sort(stored["hsv"].ravel())[::-1]
    count = np.count_nonzero(published >= 1e-6 * published[0])
    assert_allclose(found[:count], published[:count], rtol=1e-6)


def test_rail_gramians(rail):
    assert np.trace(rail.gramian()) == approx(3.014520951e-4, rel=1e-9)
    assert_allclose(
        rail.hankel_singular_values()[:3], [0.40607571, 0.09953368, 0.01019734], atol=5e-9, rtol=0
    )
    assert rail.critical_gamma() == approx(4.50081e-4, abs=5e-10)


def test_rail_reductions(rail):
    one_sided, balanced = rail.reduce_os(20), rail.reduce_bt(20)
    assert rail.error_bound(one_sided, of="state") == approx(4.11507e-5, abs=5e-11)
    assert balanced.is_mean_square_stable()
    assert rail.error_bound(balanced) < rail.error_bound(one_sided)


def test_rail_bound_needs_a_good_gamma(rail):
    def bound(gamma):
        return rail.error_bound(rail.reduce_os(20), [0, 4500], 1, of="state", gamma=gamma)

    with pytest.warns(RuntimeWarning, match="gamma='best'"):
        assert bound(None) == np.inf
    assert bound(4 * 4.50081e-4) == approx(0.211, abs=5e-4)


def test_rail_best_gamma_takes_about_ten_solves(rail, monkeypatch):
    rom, solves, solve = rail.reduce_os(20), [], error_factor.dense_error_factor
    monkeypatch.setattr(
        error_factor, "dense_error_factor", lambda *a: solves.append(1) or solve(*a)
    )
    assert 4.428e-4 < rail.error_bound(rom, [0, 4500], 1, of="state", gamma="best") < 0.1
    assert len(solves) <= 12


def test_rc_ladder_gramian():
    ladder = sb.models.rc_ladder(6)
    assert ladder.critical_gamma() == approx(1.10263796, abs=5e-9)
    assert np.trace(ladder.gramian(gamma=4)) == approx(8.158161333e-4, rel=1e-9)
    assert ref.residual(ladder, ladder.gramian("o", gamma=4), "o", gamma=4) <= 1e-12
    with pytest.raises(sb.NotStableError, match=r"1\.10264.*gamma='auto'"):
        ladder.gramian()


def test_rc_ladder_follows_the_circuit():
    A, B, C, (N,) = ref.plain(sb.models.rc_ladder(6))
    G = np.eye(6, k=-1) - np.eye(6)
    G[0, 0] = 1

    def slopes(t, state):
        u, w, x = 0.05 * np.exp(-t), G @ state[:6], state[6:]
        circuit = -G.T @ (np.expm1(40 * w) + w) + u * np.eye(6)[0]
        return np.append(circuit, A @ x + u * (N @ x + B[:, 0]))

    states = solve_ivp(slopes, (0, 2), np.zeros(48), rtol=1e-9, atol=1e-13).y
    assert abs(states[0] - C @ states[6:]).max() < 5e-5 * abs(states[0]).max()
