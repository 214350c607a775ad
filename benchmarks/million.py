"""How the low-rank solver scales on the heat equation, up to a million states."""

import numpy as np
from scipy.sparse.linalg import splu

import stochbilin as sb

from .measure import at_its_best, costs, heading, in_new_process, row, timed
from .residual import relative_residual

TOL = 1e-8
TRACES = {100: 47.690801404, 316: 154.97947934, 1000: 496.25308}


def splu_time(A):
    """Time SciPy's SuperLU in symmetric mode, with narrow panels and with its default ones."""
    A = A.tocsc()

    def factor(**tuning):
        return splu(A, "MMD_AT_PLUS_A", relax=1, options={"SymmetricMode": True}, **tuning).nnz

    return at_its_best(factor, lambda: factor(panel_size=4))[0]


def gramian_time(k, repeats):
    plants = [sb.models.stochastic_heat(k) for _ in range(repeats)]
    plant = sb.models.stochastic_heat(k)
    seconds, R = timed(lambda: plants.pop().gramian("cf", solver_tol=TOL), repeats)
    assert np.isclose(np.vdot(R, R), TRACES[k], rtol=1e-6)
    assert relative_residual(plant.A, plant.N, plant.B, np.ascontiguousarray(R.T)) <= TOL
    return seconds


def reduce_and_bound():
    plant = sb.models.stochastic_heat(1000)
    reducing, rom = timed(lambda: plant.reduce_os(25), 1)
    bounding, bound = timed(lambda: plant.error_bound(rom), 1)
    print(reducing, bounding, bound)


def copy_matrices_and_labels(A, B, N):
    labels = [{f"{prefix}[{i}]": i for i in range(A.shape[0])} for prefix in "xy"]
    return A.copy(), B.copy(), N.copy(), labels


def main():
    heading("Up to a million states")
    small, medium, large = gramian_time(100, 3), gramian_time(316, 3), gramian_time(1000, 1)
    costs("Gramian of heat, n = 10⁵", medium, "n = 10⁴", small, "≤ 15")
    costs("Gramian of heat, n = 10⁶", large, "n = 10⁵", medium, "≤ 15")

    plant = sb.models.stochastic_heat(1000)
    A, B, N = plant.A, plant.B, plant.N[0]
    factoring = splu_time(A)
    costs("Gramian of heat, n = 10⁶", large, "one `splu` of A", factoring, "≤ 10")
    building = timed(lambda: str(sb.StochasticLTI(A, B, N=N)))[0]
    copying = timed(lambda: copy_matrices_and_labels(A, B, N))[0]
    costs(
        "Building and printing it", building, "copying its matrices and labels", copying, "about 1"
    )

    del plant
    times, peak = in_new_process("from benchmarks.million import *\nreduce_and_bound()")
    task = f"`reduce_os(25)` and `error_bound` (ℰ = {times[2]:.3g})"
    costs(task, times[0] + times[1], "one `splu` of A", factoring, "≤ 12")
    row("Their peak memory", f"{peak:.1f} GiB", target="≤ 8 GiB")
