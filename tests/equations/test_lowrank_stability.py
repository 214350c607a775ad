"""Stability of large systems: right, or an error, and never a guess."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import stochbilin as sb
from benchmarks.rail import steel_rail
from stochbilin._equations.lowrank.coupling import coupling_bound
from stochbilin._equations.lowrank.poles import Resolvents

from ..data import shared
from ..large import chain, convection, heat
from ..reference import random_system

LOWRANK = {"solver": "lowrank"}


def bilinear(plant):
    return sb.BilinearSystem(plant.A, np.ones((plant.nstates, plant.nnoises)), N=plant.N, E=plant.E)


def test_published_values_of_heat():
    assert heat(20).spectral_abscissa(**LOWRANK) == pytest.approx(-33.684231, rel=1e-7)
    assert bilinear(heat(20)).critical_gamma(**LOWRANK) ** 2 == pytest.approx(0.4554794, rel=1e-6)


def test_published_critical_gammas():
    rail = steel_rail(shared("rail/ODE_unit_matrices_371.mat"))
    assert rail.critical_gamma(**LOWRANK) == pytest.approx(4.50081e-4, rel=1e-5)
    assert sb.models.rc_ladder(6).critical_gamma(**LOWRANK) == pytest.approx(1.10263796, rel=1e-7)


@pytest.mark.parametrize(
    "plant",
    [heat(10, noise=2), convection(7, speed=10, mass=True), chain(20, 0.3), chain(20, 0.3, 6)],
    ids=["unstable heat", "convection", "chain", "unstable chain"],
)
def test_agreement_with_the_dense_solver(plant):
    assert plant.is_mean_square_stable(**LOWRANK) == plant.is_mean_square_stable()
    assert plant.spectral_abscissa(**LOWRANK) == pytest.approx(plant.spectral_abscissa(), rel=1e-6)
    system = bilinear(plant)
    assert system.critical_gamma(**LOWRANK) == pytest.approx(system.critical_gamma(), rel=1e-7)


@pytest.mark.parametrize("coupling", [0.5, 0.995, 1.002, 3])
def test_verdict_near_the_edge(coupling):
    plant = random_system(5, 8, sparse=True, coupling=coupling)
    assert plant.is_mean_square_stable(**LOWRANK) == (coupling < 1)


def test_heat_with_ten_thousand_states():
    assert heat(100).is_mean_square_stable()
    unstable = heat(100, noise=1.7)
    with pytest.raises(sb.NotStableError, match="mean-square unstable"):
        unstable.gramian("cf")
    assert not unstable.is_mean_square_stable()


def test_instability_that_the_input_hardly_excites():
    plant = heat(40)
    spot = sp.coo_array(([200.0], ([1599], [1599])), shape=plant.A.shape)
    with pytest.raises(sb.NotStableError):
        sb.StochasticLTI(plant.A, plant.B, N=[plant.N[0], spot]).gramian("cf", solver_tol=1e-2)


@pytest.mark.parametrize("factor", [0.9, 1.1])
@pytest.mark.parametrize("skew", [0, 0.05])
def test_noise_on_all_states(factor, skew):
    """N = σI adds σ² to every eigenvalue. A triangular A keeps its diagonal as its spectrum."""
    n = 2500
    A = sp.diags_array([-np.linspace(1, 1000, n), np.full(n - 1, skew)], offsets=[0, 1])
    plant = sb.StochasticLTI(A, np.ones(n), N=np.sqrt(2 * factor) * sp.eye_array(n))
    assert plant.is_mean_square_stable(**LOWRANK) == (factor < 1)
    assert plant.spectral_abscissa(**LOWRANK) == pytest.approx(2 * factor - 2, rel=1e-4)


@pytest.mark.parametrize("block", [[[0.1]], [[0.0]], [[0.5, 300], [-300, 0.5]], [[0, 9], [-9, 0]]])
def test_drift_that_is_not_hurwitz(block):
    A = sp.block_diag([heat(33).A, block])
    plant = sb.StochasticLTI(A, np.ones(A.shape[0]), N=[])
    assert not plant.is_mean_square_stable(**LOWRANK)
    with pytest.raises(sb.NotStableError, match="not Hurwitz"):
        plant.h2_norm(**LOWRANK)


def test_critical_gamma_for_noise_on_all_states():
    plant = bilinear(convection(16, speed=5, noise=12))
    assert plant.is_mean_square_stable(gamma="auto", **LOWRANK)
    assert plant.critical_gamma(**LOWRANK) == pytest.approx(plant.critical_gamma(), rel=1e-4)


@given(st.integers(0, 10**6), st.booleans())
def test_bound_on_the_coupling_is_never_too_small(seed, mass):
    rng, n = np.random.default_rng(seed), 8
    G, M = rng.standard_normal((2, n, n))
    A = sp.csr_array(-(G * np.geomspace(1, 1e4, n)) @ G.T - np.eye(n))
    E = sp.csr_array(M @ M.T + np.eye(n)) if mass else None
    N = [sp.diags_array(rng.random(n)), sp.random_array((n, n), density=0.1, rng=rng)]
    plant = sb.BilinearSystem((A + A.T) / 2, np.ones((n, 2)), N=N, E=E)
    assert coupling_bound(Resolvents(plant._model.dynamics)) >= plant.critical_gamma() ** 2


def test_systems_with_hardly_any_states():
    with pytest.raises(sb.NotStableError, match=r"abscissa 0\.25"):
        sb.StochasticLTI(-1, 1, N=1.5).gramian(**LOWRANK)
    triangular = sb.StochasticLTI([[-1, 1], [0, -2]], [0, 1], N=[[0, 1], [0, 0]])
    assert triangular.spectral_abscissa(**LOWRANK) == pytest.approx(-2)
    empty = sb.StochasticLTI(np.zeros((0, 0)), np.zeros((0, 1)), N=[])
    assert empty.spectral_abscissa(**LOWRANK) == -np.inf


def test_noise_that_depends_on_the_mean_of_all_states():
    """NᵀN is dense, and would take 0.4 GB."""
    n = 6000
    A = sp.diags_array([-np.linspace(1, 100, n), np.full(n - 1, 0.1)], offsets=[0, 1])
    plant = sb.StochasticLTI(
        A, np.ones(n), N=sp.eye_array(n, 1) @ sp.csr_array(np.ones((1, n)) / n)
    )
    tracemalloc.start()
    stable, peak = plant.is_mean_square_stable(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stable and peak < n**2
