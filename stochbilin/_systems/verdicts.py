"""Warnings for results of the linear part that read as a verdict on stability."""

from dataclasses import replace

import numpy as np

from .._analyses import questions
from .._analyses.solver import Solver
from .._equations import connections
from .._equations.model import Model
from .._errors import StochbilinError, warn


def check(solver: Solver, finding: str) -> None:
    """Warn of `finding` if the linear part is stable, and the mean square is not."""
    model = solver.model
    if not model.dynamics.noisy:
        return
    try:
        if solver.run(questions.is_stable):
            return
        if Solver(Model(replace(model.dynamics, N=()), model.B)).run(questions.is_stable):
            warn(finding)
    except StochbilinError as error:
        warn(f"This result leaves out N, and stability with N could not be decided. {error}")


def check_loop(model: Model) -> None:
    """Do the same for a stochastic model with one input and output, under unit feedback."""
    if not (model.dynamics.noisy or "Nu" in model.forced):
        return
    try:
        closed = connections.loop(model, connections.gain(np.ones((1, 1))), -1)
    except StochbilinError as error:
        warn(f"The Nyquist curve leaves out the noise, and the loop could not be checked. {error}")
        return
    check(
        Solver(closed),
        "The Nyquist curve describes the mean only. Under unit feedback the mean is stable, but "
        "the noise makes the loop mean-square unstable: see feedback().spectral_abscissa().",
    )
