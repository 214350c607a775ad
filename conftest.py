"""Settings for all tests, and the names that the examples in docstrings assume."""

import control
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import stochbilin

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _surroundings(request, doctest_namespace, tmp_path_factory, monkeypatch):
    doctest_namespace.update(ct=control, np=np, sb=stochbilin)
    if isinstance(request.node, pytest.DoctestItem):  # examples may write files
        monkeypatch.chdir(tmp_path_factory.mktemp("doctest"))
    yield
    plt.close("all")
