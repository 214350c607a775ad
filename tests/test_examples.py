"""The examples run, and give the numbers that they are meant to show."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    spec = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_heat_equation(tmp_path, capsys):
    demo = example("heat_equation")
    demo.BILINEAR_TIME = np.r_[np.linspace(0, 0.5, 51), 10]  # only the peak is checked
    table = demo.main(["--samples", "150", "--output", str(tmp_path / "figures")])
    expected = {
        "Stochastic: error factor": ([5.46136542e-3, 5.63180120e-3], 1e-6),
        "Stochastic: bound": ([3.0242e-3, 3.1186e-3], 1e-4),
        "Stochastic: largest mean error": ([3.56e-4, 2.05e-4], 0.15),
        "Stochastic: the same, converged": ([5.0e-4, 4.0e-4], 0.15),
        "Bilinear: bound *": ([4.949e-3, 5.104e-3], 1e-3),
        "Bilinear: largest error *": ([2.519e-4, 1.398e-4], 2e-3),
    }
    for row, (values, tolerance) in expected.items():
        assert table[row] == pytest.approx(values, rel=tolerance)
    printed = capsys.readouterr().out
    assert "5.461e-03   5.461e-03   5.632e-03   5.632e-03" in printed
    assert printed.isascii()  # so any console can show it
    written = {path.stem for path in (tmp_path / "figures").glob("*.png")}
    assert written == {"spectra", "mean_error", "error_factor", "bilinear_error"}


def test_lqg():
    results = example("lqg").main()
    free, controlled = results["open loop"], results["closed loop"]
    assert controlled["mean-square stable"]
    assert free["H2 norm from the draught"] == pytest.approx(0.127, rel=0.01)
    assert controlled["H2 norm from the draught"] == pytest.approx(0.0569, rel=0.01)
    assert abs(controlled["after a step: mean"]) < free["after a step: mean"] / 4
    assert controlled["after a step: deviation"] < free["after a step: deviation"] / 2


def test_large_model():
    field, mean = example("large_model").main(["--grid", "33"])
    assert 1e-3 < field < 5e-3
    assert 1e-4 < mean < 1e-2
