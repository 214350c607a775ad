"""Model reduction with error bounds for stochastic and bilinear systems, for python-control."""

from . import models
from ._bounds.decomposition import ErrorDecomposition
from ._errors import ConvergenceError, NotStableError, StochbilinError
from ._reduction.projection import Projection
from ._simulation.noise import CompoundPoisson
from ._simulation.results import Ensemble, Moments, SimulatedError
from ._systems.algebra import independent
from ._systems.bilinear import BilinearSystem
from ._systems.equations import solve_lyapunov, solve_sylvester
from ._systems.plots import error_bound_plot, singular_value_plot
from ._systems.stochastic import StochasticLTI

__version__ = "0.1.0"

__all__ = [
    "BilinearSystem",
    "CompoundPoisson",
    "ConvergenceError",
    "Ensemble",
    "ErrorDecomposition",
    "Moments",
    "NotStableError",
    "Projection",
    "SimulatedError",
    "StochasticLTI",
    "StochbilinError",
    "error_bound_plot",
    "independent",
    "models",
    "singular_value_plot",
    "solve_lyapunov",
    "solve_sylvester",
]
