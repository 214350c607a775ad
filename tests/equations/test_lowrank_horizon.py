"""Gramians, reductions and bounds on a finite horizon, by the low-rank solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import stochbilin as sb

from .. import large
from .. import reference as ref

LOWRANK, DENSE = {"solver": "lowrank"}, {"solver": "dense"}
pytestmark = pytest.mark.filterwarnings("ignore:The reduced model .* is unstable")


def growing(system, rate):
    mass = sp.eye_array(system.nstates) if system.E is None else system.E
    return ref.rebuilt(system, A=system.A + rate * mass)


def with_symmetric_mass(system):
    lumps = sp.diags_array(np.geomspace(1, 30, system.nstates))
    return ref.rebuilt(system, E=lumps - system.A / 2000)


SYSTEMS = {
    "convection": lambda: (large.convection(7, speed=20, mass=True), 0.05),
    "unstable drift": lambda: (growing(large.convection(6, speed=5), 40), 0.15),
    "unstable noise": lambda: (large.heat(7, noise=2), 0.03),
    "symmetric mass": lambda: (with_symmetric_mass(large.heat(8)), 1.0),
    "lightly damped": lambda: (large.chain(20, damping=0.002), 1.5),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_agreement_with_the_dense_solver(kind):
    system, horizon = SYSTEMS[kind]()
    for type in "co":
        found, exact = (system.gramian(type, horizon=horizon, **it) for it in (LOWRANK, DENSE))
        assert ref.distance(found, exact) < 1e-5
    rom = system.reduce_bt(4, horizon=horizon, **LOWRANK)
    for of in ("output", "state"):
        exact = system.error_bound(rom, of=of, **DENSE)
        assert exact * (1 - 1e-6) <= system.error_bound(rom, of=of, **LOWRANK) <= 1.01 * exact


def test_bilinear_system_with_gamma_and_initial_states():
    system = ref.random_system(1, 8, bilinear=True, coupling=8, mass=True, sparse=True)
    settings = {"horizon": 1, "gamma": 2, **LOWRANK}
    assert ref.distance(system.gramian(**settings), ref.gramian(system, gamma=2, horizon=1)) < 1e-5
    rom = ref.rebuilt(system.reduce_os(4, initial_states=np.ones(8), **settings))
    exact = 2 * ref.error_factor(system, rom, gamma=2, horizon=1)
    assert exact <= system.error_bound(rom, **settings) <= 1.01 * exact


def test_large_unstable_system_in_closed_form():
    drift = 3 - np.geomspace(1, 1e4, 2100)
    noise = np.cos(np.linspace(0, 2, 2100))
    rates = drift[:, None] + drift + np.outer(noise, noise)
    system = sb.StochasticLTI(sp.diags_array(drift), np.ones(2100), N=sp.diags_array(noise))
    R = system.gramian("cf", horizon=2)
    assert len(R) < 100
    assert ref.distance(R.T @ R, np.expm1(2 * rates) / rates) < 1e-6


def test_bound_covers_what_the_subspace_leaves_out():
    """The model is nearly as good as the first subspace."""
    system = sb.models.stochastic_heat(8)
    rom = system.reduce_os(22, horizon=0.1, **LOWRANK)
    exact = system.error_bound(rom, **DENSE)
    assert 0.999 * exact <= system.error_bound(rom, **LOWRANK) < 2 * exact


def test_solver_tol_is_reached_or_raises():
    system = large.heat(12)
    P = system.gramian(horizon=0.01, solver_tol=1e-9, **LOWRANK)
    assert ref.distance(P, system.gramian(horizon=0.01)) < 1e-9
    with pytest.raises(sb.ConvergenceError, match="larger solver_tol"):
        system.gramian(horizon=0.01, solver_tol=1e-18, **LOWRANK)


def test_nothing_reached():
    system = sb.StochasticLTI(sp.eye_array(5), np.zeros(5), N=sp.eye_array(5))
    assert not system.gramian(horizon=1, **LOWRANK).any()
    rom = sb.StochasticLTI(0, 1, np.eye(5, 1), N=0)
    assert system.error_bound(rom, horizon=4, **LOWRANK) == approx(2)


def test_refusals():
    system = sb.StochasticLTI(sp.eye_array(2100), np.ones(2100), N=[])
    with pytest.raises(ValueError, match=r"overflows.*shorter horizon"):
        system.gramian("cf", horizon=1e4)
    with pytest.raises(ValueError, match=r"200 outputs.*Use reduce_os"):
        system.reduce_bt(1, horizon=1)
