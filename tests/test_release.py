"""Programs and pickles of the first release keep working."""

import copy
import io
import json
import pickle
import pydoc
import traceback

import control as ct
import numpy as np
import pytest

import stochbilin as sb

from . import reference as ref
from . import release
from .data import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = json.loads((FIXTURES / "v1_interface.json").read_text())
NEW_DEFAULTS = {
    ("StochasticLTI.simulate", "method"): "'auto'",
    ("StochasticLTI.simulate_error", "method"): "'auto'",
}
pytestmark = pytest.mark.filterwarnings("ignore:The result is far off")


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FIXTURES / "v1_objects.pickle").read_bytes())


def test_names_parameters_and_defaults_hold():
    current = release.interface()
    assert RELEASED.keys() - current.keys() == set()
    for name, old in RELEASED.items():
        if old is None:
            continue
        new = {key: (kind, default) for key, kind, default in current[name]}
        for place, (key, kind, default) in enumerate(old):
            assert new[key][0] == kind, (name, key)
            assert kind != "POSITIONAL_OR_KEYWORD" or list(new)[place] == key, (name, key)
            allowed = {default, NEW_DEFAULTS.get((name, key), default)}
            assert default is None or new[key][1] in allowed, (name, key)
        added = new.keys() - {key for key, *_ in old}
        assert all(new[key][1] is not None or "VAR" in new[key][0] for key in added), name


@pytest.mark.parametrize("name", release.SEEDED)
def test_seeded_runs_keep_their_numbers(name):
    expected = np.load(FIXTURES / "v1_seeded.npz")[name]
    assert release.SEEDED[name]() == pytest.approx(expected, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize(
    "again", [lambda it: it, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))]
)
def test_pickles_load_whole(stored, again):
    found = {name: release.contents(again(item)) for name, item in stored.items()}
    for key, expected in np.load(FIXTURES / "v1_objects.npz").items():
        name, attribute = key.split(".")
        assert np.array_equal(found[name][attribute], expected), key
    assert all(repr(item) and str(item) for item in stored.values())


def test_unpickled_systems_work(stored, tmp_path):
    plant, rom, bilinear = stored["plant"], stored["rom"], stored["bilinear"]
    exact = ref.error_factor(plant, rom, V=rom.projection.V, horizon=2)
    assert plant.error_bound(rom, of="state") == pytest.approx(exact, rel=1e-6)
    small = stored["bilinear rom"]
    exact = 2 * ref.error_factor(bilinear, small, V=small.projection.V, gamma=2)
    assert bilinear.error_bound(small, of="state") == pytest.approx(exact, rel=1e-6)
    theirs = ct.input_output_response(bilinear, release.TIME, 1, solve_ivp_kwargs={"rtol": 1e-9})
    assert theirs.outputs == pytest.approx(bilinear.simulate(release.TIME, 1).outputs, abs=1e-5)
    rom.save(tmp_path / "rom.npz")
    assert np.array_equal(
        sb.StochasticLTI.load(tmp_path / "rom.npz").projection.V, rom.projection.V
    )


@pytest.mark.parametrize("name", ["ensemble", "moments", "error", "bilinear error"])
def test_unpickled_results_plot(stored, name):
    line = stored[name].plot().lines[0, 0][0]
    assert np.array_equal(line.get_ydata(), np.atleast_2d(stored[name].mean)[0])


def test_new_pickles_name_only_what_is_public(stored):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps([stored, sb.independent, sb.solve_lyapunov]))).load()
    ours = {pair for pair in named if pair[0].startswith("stochbilin")}
    assert ("stochbilin", "Projection") in ours
    assert ours <= {("stochbilin", name) for name in sb.__all__}


def test_help_and_tracebacks_show_public_names(stored):
    for name in ("plant", "bilinear"):
        kind = type(stored[name])
        assert repr(kind) == f"<class 'stochbilin.{kind.__name__}'>"
        assert sum(base.__module__.startswith("stochbilin") for base in kind.__mro__) == 2
        assert "inherited from stochbilin" not in pydoc.render_doc(kind)
        with pytest.raises(TypeError, match=rf"^{kind.__name__}\.reduce_bt\(\)"):
            stored[name].reduce_bt(orders=2)
    for error in (it for it in stored.values() if isinstance(it, Exception)):
        shown = traceback.format_exception_only(error)[0].partition(":")[0]
        assert shown.removeprefix("stochbilin.") in sb.__all__
