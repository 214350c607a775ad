"""Model reduction with error bounds for stochastic and bilinear systems, for python-control."""

from . import _errors, _names, models
from ._bounds.decomposition import ErrorDecomposition
from ._errors import ConvergenceError, InputError, NotStableError, StochbilinError
from ._reduction.projection import Projection
from ._simulation.noise import CompoundPoisson
from ._simulation.results import Ensemble, Moments, SimulatedError
from ._systems.bilinear import BilinearSystem
from ._systems.design import lqr
from ._systems.equations import solve_lyapunov, solve_sylvester
from ._systems.plots import error_bound_plot, singular_value_plot
from ._systems.stochastic import StochasticLTI, independent

__version__ = "0.1.0"

__all__ = [
    "BilinearSystem",
    "CompoundPoisson",
    "ConvergenceError",
    "Ensemble",
    "ErrorDecomposition",
    "InputError",
    "Moments",
    "NotStableError",
    "Projection",
    "SimulatedError",
    "StochasticLTI",
    "StochbilinError",
    "error_bound_plot",
    "independent",
    "lqr",
    "models",
    "singular_value_plot",
    "solve_lyapunov",
    "solve_sylvester",
]

for _name in set(__all__) - {"models"}:
    _names.publish(globals()[_name])

# Pickles of the first release name these by the modules that they had then.
_names.keep_former_module("_systems.matrices", Matrices=type("Matrices", (), {}))
_names.keep_former_module(
    "_systems.algebra", DropsNoiseError=_errors.DropsNoiseError, independent=independent
)
_names.keep_former_module("_reduction.decomposition", ErrorDecomposition=ErrorDecomposition)
_names.keep_former_module(
    "_solvers", solve_lyapunov=solve_lyapunov, solve_sylvester=solve_sylvester
)
