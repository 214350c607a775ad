"""Names, labels and sizes stay true to the matrices, and old files and pickles keep loading."""

import pickle
import tracemalloc
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp

import stochbilin as sb

FIXTURES = Path(__file__).parents[1] / "fixtures"
A, I = np.diag([-1.0, -2, -3]), np.eye(3)


@pytest.fixture(params=[sb.StochasticLTI, sb.BilinearSystem])
def system(request):
    return request.param(A, I[:, :2], [1, 2, 3], N=[I / 2, None], name="p", inputs=["f", "g"])


def described(it):
    labels = it.input_index, it.output_index, it.state_index
    return it.name, it.dt, it.ninputs, it.noutputs, it.nstates, *map(dict, labels)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("dt", dt, "continuous time") for dt in (0.1, True, None, "0", np.zeros(2))]
    + [("name", name, "string without '.'") for name in ("a.b", 3, None)]
    + [
        ("ninputs", 3, "has 2 inputs, not 3"),
        ("noutputs", None, "has 1 output, not None"),
        ("nstates", 2, "has 3 states, not 2"),
        ("input_labels", ["a"], "has 2 inputs, not 1"),
        ("output_labels", ["a", "b"], "has 1 output, not 2"),
        ("state_labels", ["a", "b", "a"], "3 distinct labels"),
        ("input_index", {"a": 1, "b": 0}, "in order"),
        ("input_index", {0: 0, 1: 1}, "2 labels"),
        ("output_index", {"a.b": 0}, "forbids '.'"),
    ],
)
def test_contradicting_attributes_are_refused(system, key, value, cause):
    before = described(system)
    with pytest.raises(sb.StochbilinError, match=cause):
        setattr(system, key, value)
    assert described(system) == before


@pytest.mark.parametrize("signals", ["inputs", "outputs", "states"])
@pytest.mark.parametrize("labels", [4, 0, None, ["a", "a"], ["a", "a", "a"], list("abcd")])
def test_wrong_labels_change_nothing(system, signals, labels):
    before = described(system)
    with pytest.raises(sb.StochbilinError):
        getattr(system, f"set_{signals}")(labels)
    with pytest.raises(sb.StochbilinError):
        system.update_names(**{"name": "new", "inputs": ["v", "w"], signals: labels})
    assert described(system) == before


def test_a_refused_update_changes_nothing(system):
    before = described(system)
    with pytest.raises(sb.StochbilinError, match="name must"):
        system.update_names(name="a.b", outputs="z")
    with pytest.raises(TypeError, match="colour"):
        system.update_names(name="new", colour="red")
    with pytest.raises(ValueError, match="not allowed"):
        system.set_outputs("a.b")
    assert described(system) == before


def test_relabelling(system):
    system.set_inputs(2, prefix="v")
    system.output_labels = "level"
    system.update_names(name="tank", states=3, state_prefix="z")
    assert system.state_labels == ["z[0]", "z[1]", "z[2]"]
    system.set_states(["a.x", "b", "c"])
    system.update_names(name=None)
    system.dt, system.nstates = 0.0, np.int64(3)
    labels = {"v[0]": 0, "v[1]": 1}, {"level": 0}, {"a.x": 0, "b": 1, "c": 2}
    for it in (system, system.copy("tank"), system.to_statespace()):
        assert described(it) == ("tank", 0, 2, 1, 3, *labels)
    assert system.copy().name == "tank$copy"


def test_default_labels_are_made_on_first_use(tmp_path):
    n, path = 10**5, tmp_path / "m.npz"
    sb.StochasticLTI(-sp.eye_array(n), np.ones(n), N=[]).save(path)
    tracemalloc.start()
    system = sb.StochasticLTI.load(path)
    text = str(system)
    system.save(path)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 60 * n  # a label takes over 100 bytes
    assert "States: x[0], x[1], x[2], x[3], ..." in text
    assert (system.find_state("x[7]"), system.output_labels[-1]) == (7, "y[99999]")


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_file_with_dots_loads_as_it_is(suffix, tmp_path):
    system = sb.StochasticLTI.load(FIXTURES / f"v1_dotted.{suffix}")
    expected = ("a.b", 0, 1, 1, 3, {"in.1": 0}, {"out.1": 0}, {"p.x": 0, "q": 1, "r": 2})
    assert np.array_equal(system.A, A)
    system.save(again := tmp_path / "again.mat")
    for it in (system, system.to_statespace(), sb.StochasticLTI.load(again)):
        assert described(it) == expected
    assert system.reduce_bt(2).input_labels == ct.negate(system).input_labels == ["in.1"]
    system.update_names(name="ab", inputs="u", outputs="y")
    assert system.copy().name == "ab$copy"


def test_pickles_of_the_first_release():
    dotted, plant, rom = pickle.loads((FIXTURES / "v1_systems.pickle").read_bytes())
    assert described(dotted) == described(sb.StochasticLTI.load(FIXTURES / "v1_dotted.npz"))
    assert (plant.name, rom.name, rom.input_labels) == ("tank", "tank.rom", ["flow"])
    assert np.allclose(plant.dynamics(0, [1, 1, 1], [2]), [2, 1, 0])
    assert np.allclose(plant.output(0, [1, 1, 1], [2]), 6)
    expected = plant.error_bound(plant.reduce_os(2), of="state")
    assert plant.error_bound(rom, of="state") == pytest.approx(expected)
    assert rom.reduce_os(1).name == "tank.rom"
    assert rom.linearize(0, 0, copy_names=True).name == "tank.rom$linearized"
    with pytest.raises(sb.StochbilinError):
        rom.dt = 0.1


@pytest.mark.parametrize(
    "pieces", [[np.array([1.0]), 2, 3], ([1, 2], 3), [np.array([[1], [2]]), [], np.array(3)]]
)
def test_pieces_of_a_state_are_joined(pieces):
    plant = sb.BilinearSystem(A, I, N=[I, None, None])
    theirs = ct.NonlinearIOSystem.linearize(plant, pieces, pieces)
    ours = plant.linearize(pieces, pieces)
    assert np.allclose([ours.A, ours.B], [theirs.A, theirs.B])
    assert np.array_equal(plant.simulate([0, 1], 0, pieces).x[:, 0], [1, 2, 3])
    assert np.allclose(
        sb.StochasticLTI(A, I, N=[]).moments([0, 1], 0, pieces).mean[:, 0], [1, 2, 3]
    )


@pytest.mark.parametrize("pieces", [[[1], 2], [[1, 2], [3, 4]], [[1, np.nan], 3], [[1, 2], "3"]])
def test_pieces_are_checked_and_never_padded(pieces):
    with pytest.raises(sb.StochbilinError, match="x0"):
        sb.BilinearSystem(A, I, N=[]).linearize(pieces)
