"""Reference data. Third-party files lie outside the project, in ../shared/data."""

import os
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def shared(name):
    """Return the path of a third-party file. Without it the test is skipped, or fails in CI."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{path} is missing")
    return path


def paper(name):
    """Return the columns of one of the paper's published curves."""
    return np.genfromtxt(ROOT / "examples" / "paper" / f"{name}.csv", delimiter=",", names=True)
