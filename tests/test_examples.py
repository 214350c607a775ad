"""The gallery's scripts run by themselves, and give the numbers that they are meant to show."""

import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

from . import reference as ref
from .data import ROOT


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        script = str(ROOT / "examples" / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        monkeypatch.setattr(plt, "show", lambda: None)
        names = runpy.run_path(script, run_name="__main__")
        printed = capsys.readouterr().out
        assert printed.isascii()  # so any console can show it
        assert all(f"\n{word}:" in printed for word in ("Answer", "Error", "Time"))
        assert plt.get_fignums()
        return names | {"printed": printed}

    yield run
    plt.close("all")


def test_each_script_has_a_test():
    scripts = ROOT.glob("examples/*.py")
    assert [it.name for it in scripts if f"test_{it.stem}" not in globals()] == []


def test_heat_equation(run, tmp_path):
    found = run("heat_equation", "--samples", "150", "--output", "figures")
    expected = {
        "Stochastic: error factor": ([5.46136542e-3, 5.63180120e-3], 1e-6),
        "Stochastic: bound": ([3.0242e-3, 3.1186e-3], 1e-4),
        "Stochastic: largest mean error": ([3.56e-4, 2.05e-4], 0.15),
        "Stochastic: the same, converged": ([5.0e-4, 4.0e-4], 0.15),
        "Bilinear: bound *": ([4.949e-3, 5.104e-3], 1e-3),
        "Bilinear: largest error *": ([2.519e-4, 1.398e-4], 2e-3),
    }
    for row, (values, tolerance) in expected.items():
        assert found["table"][row][0] == pytest.approx(values, rel=tolerance)
    assert "5.461e-03   5.461e-03   5.632e-03   5.632e-03" in found["printed"]
    written = {path.stem for path in (tmp_path / "figures").glob("*.png")}
    assert written == {"spectra", "mean_error", "error_factor", "bilinear_error"}


def test_vibrating_chain(run):
    """A positive definite solution of the loop's Lyapunov equation shows its stability."""
    loop = run("vibrating_chain")["loop"]
    A, _, _, N = ref.plain(loop)
    scale = np.r_[np.full(100, 1e-3), np.ones(100)]  # positions and velocities in like units
    A, *N = (M * scale / scale[:, None] for M in (A, *N))
    X = type(loop)(A, np.eye(200), N=N).gramian()
    decay = -(A @ X + X @ A.T + sum(M @ X @ M.T for M in N))
    assert np.linalg.eigvalsh(X)[0] > 0 and np.linalg.eigvalsh(decay)[0] > 0.5


def test_fokker_planck(run):
    found = run("fokker_planck")
    assert abs(found["change"].sum()) < 1e-6 * abs(found["change"]).sum()  # no particle is lost


def test_nonlinear_line(run):
    found = run("nonlinear_line")
    assert found["distortion"](found["linear"]) < found["distortion"](found["exact"]) / 20


def test_option_basket(run):
    """A lognormal basket with the same two moments has nearly the same price."""
    found = run("option_basket")
    loadings, rate = np.array(found["loadings"]), found["rate"]
    sigma = np.sqrt(np.log(np.exp(loadings.T @ loadings).mean()))
    d = rate / sigma + sigma / 2
    price = norm.cdf(d) - np.exp(-rate) * norm.cdf(d - sigma)
    assert found["price"](found["small"]).mean() == pytest.approx(price, rel=0.02)


def test_heated_block(run):
    """After an hour, the top gives off nearly the 100 W that go in."""
    found = run("heated_block", "11")
    assert 80 < found["cooling"].diagonal() @ found["field"].mean[:, -1] < 100
