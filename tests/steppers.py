"""Plain reference steppers, and a switch between the library's own."""

import numpy as np
import pytest

from stochbilin._simulation import job

from .reference import dense


def reference_outputs(plant, t, u, x0, dW):
    """Step each path on its own by the drift-implicit scheme. Return (outputs, paths, times)."""
    A, B, C, D = map(dense, (plant.A, plant.B, plant.C, plant.D))
    E = np.eye(len(A)) if plant.E is None else dense(plant.E)
    outputs = []
    for path in dW:
        states = [x0 + np.zeros(len(A))]
        for j, h in enumerate(np.diff(t)):
            x = states[-1]
            noise = sum(N @ x * w for N, w in zip(plant.N, path[j], strict=True))
            states.append(np.linalg.solve(E - h * A, E @ x + h * B @ u[:, j] + noise))
        outputs.append(C @ np.transpose(states) + D @ u)
    return np.transpose(outputs, (1, 0, 2))


@pytest.fixture(params=["products", "sparse solves", "compiled"])
def stepper(request, monkeypatch):
    """Send small sparse systems down each path that large ones take."""
    if request.param != "products":
        monkeypatch.setattr(job, "_SPARSE_SIZE", 1)
        monkeypatch.setattr(job, "_SPARSE_FILL", 2)
        monkeypatch.setattr("stochbilin._simulation.matrix_stepper._INVERTED_SIZE", 0)
    if request.param == "compiled":
        monkeypatch.setattr(job, "_COMPILED_WORK", 0)
    return request.param
