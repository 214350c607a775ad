"""The covariance of a system without N, mode by mode.

In a basis of eigenvectors each entry obeys Sⱼₖ' = (λⱼ + λ̄ₖ)Sⱼₖ + Σ fᵢⱼ f̄ᵢₖ, which is integrated
exactly. So the cost does not rise with the number of oscillations.
"""

from functools import lru_cache

import numpy as np

from .._equations.dense.modal import drift_product
from .._equations.matrices import EPS, Array
from .._machine import progress_bar
from .deviation import Course, Deviation, peak_variances, quadrature


@np.errstate(all="ignore")
def modal_variances(
    deviation: Deviation, F: Array, course: Course, rtol: float, floor: float
) -> Array | None:
    """As `projected_variances`. Return None if the eigenvectors cost too many digits."""
    rates, modes = np.linalg.eig(drift_product(deviation.form.T, np.eye(deviation.form.n)))
    if not (condition := np.linalg.cond(modes)) < (rtol / EPS) ** 0.5:
        return None
    F, C, mesh = np.linalg.inv(modes) @ F, deviation.C @ modes, course.mesh
    sums = rates[:, None] + rates.conj()

    @lru_cache(maxsize=4)
    def flow(step: float) -> tuple[Array, Array]:
        weights = np.array([quadrature(step * row[:, None], np.ones(1))[:, 0].T for row in sums])
        return np.exp(step * sums), step * weights.swapaxes(0, 1)

    @lru_cache(maxsize=1)  # a constant source recurs
    def gained(step: float, values: bytes) -> Array:
        weights = flow(step)[1]
        forces = (F @ m for m in np.frombuffer(values).reshape(len(weights), -1))
        terms = (w * (f.T @ f.conj()) for w, f in zip(weights, forces, strict=True))
        return sum(terms, np.zeros_like(sums))

    S, sizes = np.zeros_like(sums), np.zeros(len(rates))
    variances = np.zeros((len(mesh.positions), len(C)))
    with progress_bar(None, desc="Covariance", total=len(mesh), unit=" steps") as bar:
        for step, slot, m in zip(mesh.steps.tolist(), mesh.slots[1:], course.values, strict=True):
            S = flow(step)[0] * S + gained(step, m.tobytes())
            if slot >= 0:
                variances[slot] = np.vecdot(C, C @ S).real
                sizes = np.maximum(sizes, S.diagonal().real)
            bar.update()
    rounding = 10 * EPS * condition * (abs(C) @ np.sqrt(sizes)) ** 2
    accurate = np.isfinite(variances).all() and np.all(
        rounding <= rtol * peak_variances(variances, floor)
    )
    return variances if accurate else None
