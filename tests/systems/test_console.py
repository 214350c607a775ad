"""Whatever is printed, a console can encode."""

import io
import sys

import numpy as np
import pytest

import stochbilin as sb
from stochbilin._errors import warn

from ..data import ROOT


@pytest.fixture
def console(monkeypatch):
    def use(encoding, errors="strict"):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, errors))

    return use


@pytest.fixture(scope="module")
def objects():
    plant = sb.StochasticLTI(-np.diag(np.arange(1.0, 8)), np.ones(7), N=[], name="温度", inputs="θ")
    rom, time = plant.reduce_os(2), [0, 0.1]
    found = [plant, rom, rom.projection, sb.BilinearSystem(-1, 1, N=2, E=2, name="é")]
    found += [plant.error_decomposition(rom), plant.moments(time), sb.CompoundPoisson(1)]
    found += [plant.simulate(time, samples=2), plant.simulate_error(rom, time, samples=2)]
    for fail in [
        lambda: sb.BilinearSystem(-1, 1, N=2).gramian(),
        lambda: sb.StochasticLTI(-1, 1, 1, 1, N=[]).feedback(-1),
        lambda: sb.StochasticLTI.load("温度.mat"),
        lambda: plant.save(ROOT / "setup.cfg" / "温度.mat"),
        lambda: plant.params,
    ]:
        with pytest.raises(sb.StochbilinError) as caught:
            fail()
        found.append(caught.value)
    return found


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_objects_and_errors_print(objects, console, encoding):
    console(encoding)
    for item in objects:
        print(item, repr(item))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "Σ γ ℰ² 2×2 D₂ é 温"),
        ("cp1252", r"sum gamma E² 2×2 D2 é \u6e29"),
        ("ascii", r"sum gamma E^2 2x2 D2 \xe9 \u6e29"),
    ],
)
def test_only_what_cannot_be_encoded_is_spelled_out(console, encoding, expected):
    console(encoding)
    text = "Σ γ ℰ² 2×2 D₂ é 温"
    with pytest.warns(UserWarning) as caught:
        warn(text)
    assert str(caught[0].message) == str(sb.ConvergenceError(text)) == expected


@pytest.mark.parametrize("stream", [None, io.StringIO(), object()])
def test_without_a_console_the_text_stays(monkeypatch, stream):
    monkeypatch.setattr(sys, "stdout", stream)
    assert "Σ N[i]" in str(sb.StochasticLTI(-1, 1, N=1))


def test_a_file_name_of_raw_bytes(console):
    error = sb.StochbilinError("a\udcff")
    console("utf-8", "surrogateescape")
    assert str(error) == "a\udcff"
    console("utf-8")
    assert str(error) == r"a\udcff"
