"""Files that hold a second-order or a descriptor model, and published ones."""

import numpy as np
import pytest
import scipy.linalg as la

import stochbilin as sb

from ..data import shared
from .test_roles import written
from .test_support import A, B, C, D, E, N, assert_holds, load, refused

ZERO = np.zeros((3, 3))
PARTS = {"M": E, "D": N[1], "K": -A, "B": B}
DRIFT = np.block([[ZERO, np.eye(3)], [A, -N[1]]])


@pytest.mark.parametrize("form", ["4", "7", "7.3", "npz", "mtx"])
@pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])
def test_second_order(tmp_path, form, cls):
    path = written(tmp_path, PARTS | {"Cp": C, "Cv": 2 * C, "NK1": N[0], "NK2": E}, form)
    noise = [np.block([[ZERO, ZERO], [-M, ZERO]]) for M in (N[0], E)]
    for place in [path, tmp_path][: 1 + (form == "mtx")]:
        assert_holds(cls.load(place), A=DRIFT, B=np.r_[0 * B, B], C=np.c_[C, 2 * C], N=noise)
    assert not any(M.any() for M in cls.load(path, N=[]).N)
    assert_holds(cls.load(path, N=[DRIFT, DRIFT]), N=[DRIFT, DRIFT])


def test_places_and_names_of_a_second_order_model(tmp_path):
    with pytest.warns(UserWarning, match="no N, so it is loaded as a linear system"):
        assert_holds(load(written(tmp_path, PARTS | {"a": 0.1})), A=DRIFT, C=np.eye(3, 6))
    lower = {key.lower(): M for key, M in PARTS.items()}
    assert_holds(load(written(tmp_path, {"beam": lower}), N=[]), A=DRIFT)
    path = written(tmp_path, {"A": A, "mass": E, "D": N[1], "S": -A, "B": B, "f": B[:, 0]})
    system = load(path, names={"K": "S", "M": "mass", "G": "f"})
    assert_holds(system, A=DRIFT, G=np.r_[0 * B, B][:, :1])
    refused("key 'E', which does not go with K", path, names={"K": "S", "E": "mass"})
    refused("key 'NK', which does not go with A", path, names={"NK": "S"})
    assert load(written(tmp_path, PARTS | {"A": A, "D": [], "E": E}), N=[]).nstates == 3


@pytest.mark.parametrize("name", "CE")
def test_the_damping_is_not_guessed(tmp_path, name):
    path = written(tmp_path, {"M": E, name: N[1], "K": -A, "B": B})
    refused(f"no D. Name the damping matrix, as in names={{'D': '{name}'}}", path)
    assert_holds(load(path, N=[], names={"D": name}), A=DRIFT, C=np.eye(3, 6))
    assert not load(path, N=[], names={"D": None}).A[3:, 3:].any()


@pytest.mark.parametrize("feedthrough", [0, [], ZERO])
@pytest.mark.parametrize("name", "Cc")
def test_a_zero_feedthrough_is_not_the_damping(tmp_path, name, feedthrough):
    path = written(tmp_path, {"M": E, name: N[1], "K": -A, "B": B, "D": feedthrough})
    refused(f"both D and {name}. Name the damping matrix", path)
    assert_holds(load(path, N=[], names={"D": name}), A=DRIFT)
    assert_holds(load(path, N=[], names={"D": None}), C=np.c_[N[1], ZERO])


def test_a_feedthrough_beside_the_damping(tmp_path):
    path = written(tmp_path, PARTS | {"E": N[1], "C": C, "D": D})
    refused("both D and E", path)
    with pytest.warns(UserWarning, match="has D, which is not used"):
        assert_holds(load(path, N=[], names={"D": "E"}), A=DRIFT)


@pytest.mark.parametrize("form", ["7", "npz", "mtx"])
def test_descriptor(tmp_path, form):
    mass = np.array([[1.0, 2, 0], [2, 4, 0], [0, 1, 3]])
    system = load(written(tmp_path, {"A": A, "B": B, "C": C, "D": D, "E": mass}, form), N=[])
    assert system.nstates == 2
    expected = C @ np.linalg.solve(2j * mass - A, B) + D
    np.testing.assert_allclose(system.to_statespace()(2j), expected, rtol=1e-12)
    drift = np.array([[-1.0, 0, 1], [0, -2, 1], [1, 1, 0]])
    path = written(tmp_path, {"A": drift, "B": B, "E": np.diag([1.0, 1, 0])}, form)
    refused("Cannot load .* index is higher than 1", path, N=[])


@pytest.mark.parametrize("name", ["building", "CDplayer", "iss", "pde"])
def test_published_models_reach_a_bound(name):
    plant = load(shared(f"slicot/{name}.mat"), N=[])
    rom = plant.reduce_bt(3)
    error = plant.to_statespace() - rom.to_statespace()
    P = la.solve_continuous_lyapunov(error.A, -error.B @ error.B.T)
    exact = np.sqrt(np.trace(error.C @ P @ error.C.T))
    assert plant.error_bound(rom) == pytest.approx(exact, rel=1e-5)
