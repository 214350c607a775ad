"""The regulator against `control.lqr`, and the H∞ norm against `control.lyap`, at n = 100."""

import control as ct
import numpy as np

import stochbilin as sb
from stochbilin._equations.matrices import dense

from .dense import random_matrices
from .measure import at_its_best, costs, heading, timed


def plants():
    """Yield names and the matrices of stable systems, without mass matrix."""
    A, B, N = random_matrices(100)
    yield "Random", A, B, B.T, N
    for name, plant in {
        "Heat": sb.models.stochastic_heat(10),
        "Convection": sb.models.convection_diffusion(10),
        "Chain": sb.models.mass_spring_chain(50),
    }.items():
        E = np.eye(100) if plant.E is None else dense(plant.E)
        A, B, *N = (np.linalg.solve(E, dense(M)) for M in (plant.A, plant.B, *plant.N))
        yield name, A, B, dense(plant.C), N


def regulator(name, A, B, N):
    Q, R = np.eye(len(A)), np.eye(B.shape[1])
    ours = timed(lambda: sb.lqr(sb.StochasticLTI(A, B, N=N), Q, R))[0]
    theirs = at_its_best(lambda: ct.lqr(A, B, Q, R), repeats=10)[0]
    costs(f"{name}: `lqr`", ours, "one `control.lqr`", theirs, "≤ 30")


def norm(name, A, B, C, N):
    ours = timed(lambda: sb.StochasticLTI(A, B, C, N=N).hinf_norm())[0]
    theirs = at_its_best(lambda: ct.lyap(A, B @ B.T), repeats=10)[0]
    costs(f"{name}: `hinf_norm`", ours, "one `control.lyap`", theirs, "≤ 500")


def main():
    heading("Design, n = 100")
    for name, A, B, C, N in plants():
        regulator(name, A, B, N)
        norm(name, A, B, C, N)

    # The feedback that ignores this noise is unstable, so a stabilising one must be found first.
    A, _, N = random_matrices(100)
    B = np.random.default_rng(1).standard_normal((100, 10))
    regulator("Random and unstable", A + np.eye(100), B, 0.3 * N)
