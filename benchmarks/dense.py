"""The dense solver against `control.lyap`, at a relative residual of 1e-12."""

import control as ct
import numpy as np

import stochbilin as sb

from .measure import at_its_best, costs, faster, heading, in_new_process, row, timed

TOL = 1e-12


def random_matrices(n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 1.5 * np.eye(n)
    return A, rng.standard_normal((n, 2)), rng.standard_normal((n, n)) / np.sqrt(n)


def residual(A, B, N, P):
    return np.linalg.norm(A @ P + P @ A.T + N @ P @ N.T + B @ B.T) / np.linalg.norm(B.T @ B)


def fixed_point(A, B, N):
    """The residual of an iterate is the change in its noise term, so checking it is free."""
    source, noise = B @ B.T, 0
    while True:
        P = ct.lyap(A, source + noise)
        previous, noise = noise, N @ P @ N.T
        noise = (noise + noise.T) / 2
        if np.linalg.norm(noise - previous) <= TOL * np.linalg.norm(source):
            return P


def gramian_time(A, B, N, repeats):
    """Time a new system's Gramian, with its checks of the input and of stability."""
    seconds, P = timed(lambda: sb.StochasticLTI(A, B, N=N).gramian(), repeats)
    assert residual(A, B, N, P) <= TOL
    return seconds


def main():
    heading("Dense solver")
    heat = sb.models.stochastic_heat(20)
    A, B, N = heat.A.toarray(), heat.B, heat.N[0].toarray()
    ours, theirs = gramian_time(A, B, N, 5), at_its_best(lambda: fixed_point(A, B, N))[0]
    faster("Heat, n = 400", ours, "fixed point on `control.lyap`", theirs, "≥ 25")
    for T in (0.01, 1):
        seconds = timed(lambda T=T: sb.StochasticLTI(A, B, N=N).gramian(horizon=T))[0]
        costs(f"Heat, horizon {T}", seconds, "infinite horizon", ours, "≤ 50")

    A, B, N = random_matrices(1000)
    theirs = at_its_best(lambda: ct.lyap(A, B @ B.T), repeats=3)[0]
    costs("Random, n = 1000", gramian_time(A, B, N, 3), "one `control.lyap`", theirs, "≤ 2.5")
    code = "from benchmarks.dense import *\ngramian_time(*random_matrices(2000), 1)"
    row("Random, n = 2000: peak memory", f"{in_new_process(code)[1]:.2f} GiB", target="≤ 4 GiB")
