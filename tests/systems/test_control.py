"""Both classes among python-control's functions."""

import copy
import pickle
import subprocess
import sys

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb

NAMES = {"name": "plant", "inputs": ["f", "g"], "outputs": ["p", "q"], "states": list("abcd")}
TIME = np.linspace(0, 1, 21)
INPUTS = np.array([np.sin(3 * TIME), 1 - TIME])
TIGHT = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11}}
each_class = pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])

draw = np.random.default_rng(0).standard_normal
A, B, C, D = 0.5 * draw((4, 4)) - 3 * np.eye(4), draw((4, 2)), draw((2, 4)), draw((2, 2))
N, E = 0.3 * draw((2, 4, 4)), np.eye(4) + 0.2 * draw((4, 4))
LINEAR = ct.ss(A, B, C, 0)
CONTROLLER = ct.ss(-np.eye(2), [[1, 0.5], [0, 1]], 0.5 * np.eye(2), 0, name="controller")


@pytest.fixture(params=[np.asarray, sp.csr_array], ids=["dense", "sparse"])
def bilinear(request):
    store = request.param
    return sb.BilinearSystem(store(A), B, C, D, N=list(map(store, N)), E=store(E), **NAMES)


@pytest.fixture
def plant():
    return sb.StochasticLTI(A, B, C, N=N, **NAMES)


def written_out():
    """Return the bilinear system in python-control's own terms."""
    return ct.nlsys(
        lambda t, x, u, _: la.solve(E, A @ x + B @ u + np.einsum("i,ijk,k", u, N, x)),
        lambda t, x, u, _: C @ x + D @ u,
        **NAMES,
    )


def test_input_output_response(bilinear):
    ours, theirs = (
        ct.input_output_response(it, TIME, INPUTS, [1, 0, -1, 2], **TIGHT)
        for it in (bilinear, written_out())
    )
    assert_allclose(ours.y, theirs.y, atol=1e-7)
    assert ours.output_labels == ["p", "q"]
    assert_allclose(bilinear.simulate(TIME, INPUTS, [1, 0, -1, 2]).y, theirs.y, atol=1e-6)


def test_interconnect(bilinear):
    lag = ct.tf(1, [1, 2], inputs="p", outputs="g")
    loops = [
        ct.interconnect([it, lag], inputs="f", outputs="q") for it in (bilinear, written_out())
    ]
    ours, theirs = (ct.input_output_response(loop, TIME, 1).y for loop in loops)
    assert_allclose(ours, theirs, atol=1e-9)


def test_linearize_is_exact(bilinear):
    x, u = np.array([1e6, 0, -1, 2]), np.array([0.5, -2])
    linear = ct.linearize(bilinear, x, u, copy_names=True)
    assert_allclose(E @ linear.A, A + np.einsum("i,ijk", u, N), atol=1e-13)
    assert_allclose(E @ linear.B, B + (N @ x).T, rtol=1e-12)
    assert_array_equal(linear.C, C)
    assert_array_equal(linear.D, D)
    assert (linear.name, linear.input_labels) == ("plant$linearized", ["f", "g"])


def test_linearize_at_an_operating_point(bilinear):
    point = ct.find_operating_point(bilinear, np.zeros(4), [0.5, -1])
    assert_allclose(
        ct.linearize(bilinear, point).B, ct.linearize(written_out(), point).B, atol=1e-6
    )


def test_step_response_of_a_bilinear_system_keeps_n():
    response = ct.step_response(sb.BilinearSystem(-1, 1, N=0.5), TIME)
    assert_allclose(response.outputs, 2 * (1 - np.exp(-TIME / 2)), atol=1e-3)


@each_class
@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda it: it.copy("plant"),
        lambda it: pickle.loads(pickle.dumps(it)),
    ],
)
def test_copies(cls, duplicate):
    full = cls(sp.csr_array(A), B, C, D, N=N, E=E, **NAMES)
    rom = full.reduce_bt(2)
    twin, small = duplicate(full), duplicate(rom)
    assert type(twin) is cls
    assert str(twin) == str(full)
    assert twin.error_bound(small, of="state") == pytest.approx(full.error_bound(rom, of="state"))
    assert not twin.B.flags.writeable
    if cls is sb.BilinearSystem:
        assert_array_equal(
            twin.dynamics(0, np.ones(4), [1, 2]), full.dynamics(0, np.ones(4), [1, 2])
        )


@each_class
def test_names_survive_reduction_and_conversion(cls):
    full = cls.from_statespace(ct.ss(LINEAR, **NAMES), N)
    same_states = [full, full.to_statespace(), full.minimal_stable_realization()]
    reduced = [full.reduce_os(2), full.reduce_bt(2), full.reduce_bt(2).to_statespace()]
    for it in same_states + reduced:
        assert (it.name, it.input_labels, it.output_labels) == ("plant", ["f", "g"], ["p", "q"])
    assert all(it.state_labels == NAMES["states"] for it in same_states)


@each_class
def test_agreement_without_n(cls):
    system = cls(E @ A, E @ B, C, N=[], E=E)
    for kind in "co":
        assert_allclose(system.gramian(kind), ct.gram(LINEAR, kind), atol=1e-12)
    assert system.h2_norm() == pytest.approx(ct.norm(LINEAR, 2), rel=1e-10)
    hankel = la.svdvals(ct.gram(LINEAR, "of") @ ct.gram(LINEAR, "cf").T)
    assert_allclose(system.hankel_singular_values(), hankel, rtol=1e-8)
    points = [0, 1j, 10j]
    assert_allclose(system.reduce_bt(2).to_statespace()(points), ct.balred(LINEAR, 2)(points), 1e-8)


def test_simulation_without_n():
    expected = ct.forced_response(ct.ss(A, B, C, D), TIME, INPUTS, np.ones(4)).y
    stochastic, bilinear = (c(A, B, C, D, N=[]) for c in (sb.StochasticLTI, sb.BilinearSystem))
    assert_allclose(bilinear.simulate(TIME, INPUTS, 1).y, expected, atol=1e-6)
    assert_allclose(stochastic.moments(TIME, INPUTS, 1).mean, expected, atol=1e-6)
    ensemble = stochastic.simulate(TIME, INPUTS, 1, samples=2, max_step=1e-3)
    assert_allclose(ensemble.mean, expected, atol=5e-3)


def test_block_diagram_functions_keep_the_noise(plant):
    K = CONTROLLER
    calls = [
        lambda G, **names: ct.feedback(G, K, **names),
        lambda G, **names: ct.feedback(G, np.eye(2), sign=1, **names),
        lambda G, **names: ct.series(K, G, K, **names),
        lambda G, **names: ct.series(2, G, **names),
        lambda G, **names: ct.parallel(K, G, 1, **names),
        lambda G, **names: ct.negate(G, **names),
    ]
    for call in calls:
        result = call(plant, name="joined", inputs=["r", "s"])
        assert (type(result), result.name, result.input_labels) == (
            type(plant),
            "joined",
            ["r", "s"],
        )
        assert_allclose([la.norm(M) for M in result.N], [la.norm(M) for M in N])
        assert_allclose(result.to_statespace()(1j), call(LINEAR)(1j), atol=1e-12)
    assert plant.name == "plant"


def test_the_loop_of_a_controller_and_a_plant(plant):
    ours, theirs = (plant * CONTROLLER).feedback(), LINEAR * ct.feedback(CONTROLLER, LINEAR)
    assert_allclose(ours.to_statespace()(1j), theirs(1j), atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda plant: ct.feedback(CONTROLLER, plant),
        lambda plant: ct.feedback(np.eye(2), plant),
        lambda plant: ct.interconnect([plant, CONTROLLER], inplist="plant", outlist="plant"),
        lambda plant: written_out().copy() * plant,
        lambda plant: sb.BilinearSystem(A, B, C, N=N) + plant,
    ],
)
def test_interconnections_are_refused_with_advice(plant, call):
    with pytest.raises(
        sb.StochbilinError, match=r"dropping its noise.*\(plant \* K\).feedback"
    ) as caught:
        call(plant)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert not hasattr(plant, "params")


@pytest.mark.parametrize(
    "call",
    [
        ct.ss,
        ct.tf,
        ct.ssdata,
        ct.norm,
        ct.hsvd,
        ct.step_response,
        lambda plant: ct.gram(plant, "c"),
        lambda plant: ct.c2d(plant, 0.1),
        lambda plant: ct.lqr(plant, np.eye(4), np.eye(2)),
        lambda plant: ct.linearize(plant, 0, 0),
        lambda plant: ct.forced_response(plant, TIME, INPUTS),
        lambda plant: ct.input_output_response(plant, TIME, INPUTS),
        lambda plant: ct.append(CONTROLLER, plant),
        lambda plant: ct.feedback(ct.tf(1, [1, 1]), plant[0, 0]),
        lambda plant: CONTROLLER.lft(plant),
    ],
)
def test_control_refuses_rather_than_drops_the_noise(plant, call):
    with pytest.raises((TypeError, ValueError, AttributeError)):
        call(plant)


@each_class
def test_balred_warns_that_it_ignores_n(cls):
    with pytest.warns(UserWarning, match=r"ignores the other matrices of this system: N, E\."):
        ignoring = ct.balred(cls(A, B, C, N=N, E=E), 2)
    assert_allclose(ignoring(1j), ct.balred(LINEAR, 2)(1j))
    assert_allclose(ct.balred(cls(A, B, C, N=[]), 2)(1j), ignoring(1j))


def test_h2syn_warns_that_it_ignores_the_noise():
    matrices = -1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    noisy, linear = sb.StochasticLTI(*matrices, N=0.5, G=1), ct.ss(*matrices)
    with pytest.warns(UserWarning, match=r"h2syn reads only.*: N, G\."):
        assert_allclose(ct.h2syn(noisy, 1, 1)(1j), ct.h2syn(linear, 1, 1)(1j))


@each_class
@pytest.mark.parametrize("n", [1, 6, 20000])
def test_printed_forms_are_short(cls, n):
    I = sp.eye_array(n)
    system = cls(-I, np.ones((n, 30)), N=[I] * 30, E=2 * I, name="<b>" * 100)
    assert len(repr(system)) < 150
    assert len(str(system).splitlines()) < 50
    assert len(system._repr_html_()) < 3000
    assert "<b>" not in system._repr_html_()


def test_results_count_in_words():
    plant = sb.StochasticLTI(-1, 1, N=0.5)
    ensemble = plant.simulate([0, 1], samples=1, seed=3)
    assert repr(ensemble) == "<Ensemble: 1 path of 1 output at 2 times, seed 3>"
    assert repr((np.ones((2, 1)) * plant).moments([0, 1])) == "<Moments: 2 outputs at 2 times>"


def test_import_loads_no_heavy_package():
    script = (
        "import sys, control; before = set(sys.modules); import stochbilin; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "stochbilin" in loaded
    assert not loaded & {"numba", "llvmlite", "h5py", "sdeint", "tqdm", "distributed", "dask"}
