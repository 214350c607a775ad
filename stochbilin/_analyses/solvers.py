"""The choice of solver, and the cache of what it has computed."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from threading import RLock
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._equations.dense.conditioning import needs_balancing
from .._equations.dense.equation import Equation
from .._equations.dense.schur import DENSE_LIMIT, SchurForm, require_dense_size
from .._equations.dense.stability import NoiseError
from .._equations.dynamics import Dynamics, Model
from .._equations.lowrank.basis import as_sparse
from .._equations.lowrank.sylvester import solve_sparse_dense
from .._equations.matrices import Array, norm, stacked, times
from .._errors import ConvergenceError, NotStableError
from .._machine import blas_threads_for
from .conditioned import ConditionedAnalysis
from .dense import DenseAnalysis
from .horizon import HORIZON_LIMIT, HorizonAnalysis
from .interface import Analysis
from .lowrank import LowRankAnalysis

SOLVERS = ("auto", "dense", "slycot", "lowrank")
LOWRANK_SIZE = 1000  # above this many states, sparse systems go to the low-rank solver
_SECOND_OPINION = 2500  # states up to which a drift that is not Hurwitz goes to the dense solver

Result = TypeVar("Result")


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"
    tol: float | None = None
    gamma: float = 1.0
    horizon: float | None = None
    initial_states: Array | None = field(default=None, compare=False)
    proven: bool = True  # whether a large system's stability must be shown before it is solved

    @property
    def key(self) -> Hashable:
        return self, None if self.initial_states is None else self.initial_states.tobytes()


def is_large(model: Model) -> bool:
    return model.n > (LOWRANK_SIZE if sp.issparse(model.dynamics.A) else DENSE_LIMIT)


def scaled_by(model: Model, gamma: float) -> Model:
    """Return the stochastic model (A, B/γ, Nᵢ/γ), whose Gramians serve a bilinear system."""
    if gamma == 1:
        return model
    return Model(model.dynamics.noise_scaled(1 / gamma), model.B / gamma, model.C)


def with_initial_states(model: Model, X0: Array | None) -> Model:
    """Add initial states as inputs. They share equally a weight as large as that of B."""
    if X0 is None or not X0.any():
        return model
    X0 = X0[:, X0.any(axis=0)]
    X0 = X0 / np.array([norm(column) for column in X0.T])
    weight = (norm(model.dynamics.solve_mass(model.B)) or 1.0) / norm(X0)
    return replace(model, B=stacked([[model.B, times(model.dynamics.E, weight * X0)]]))


class Solvers:
    """Runs tasks on the analyses of one model, and keeps those for later tasks.

    An analysis changes as it works, so threads take turns: only the holder of `lock` may use one,
    or a Gramian or ranking that came from it.
    """

    def __init__(self, model: Model, bilinear: bool) -> None:
        self.model, self.bilinear = model, bilinear
        self._analyses: dict[Hashable, Analysis] = {}
        self.lock = RLock()

    def run(self, settings: Settings, task: Callable[[Any], Result]) -> Result:
        """Return `task(analysis)`."""
        try:
            with self.lock, blas_threads_for(self.model.n):
                return self._run(settings, task)
        except NotStableError as error:
            raise NotStableError(self._explained(error, settings.gamma)) from None

    def _run(self, settings: Settings, task: Callable[[Any], Result]) -> Result:
        if settings.solver == "auto":
            if settings.horizon is None and is_large(self.model):
                try:
                    return self._run(replace(settings, solver="lowrank"), task)
                except ConvergenceError:
                    if self.model.n > DENSE_LIMIT:
                        raise
                except NotStableError as error:
                    # Only the dense solver finds a marginal mode that a change of basis hides.
                    if isinstance(error, NoiseError) or self.model.n > _SECOND_OPINION:
                        raise
            settings = replace(settings, solver="dense")
        if settings.key not in self._analyses:
            self._analyses[settings.key] = self._analysis(settings)
        return task(self._analyses[settings.key])

    def _explained(self, error: NotStableError, gamma: float) -> str:
        message = str(error)
        if self.bilinear and isinstance(error, NoiseError):
            message = (
                f"gamma={gamma:g} is too small for {error.subject}, whose Gramians exist only "
                f"above the critical γ, which is {'' if error.exact else 'at least '}"
                f"{gamma * error.coupling**0.5:.6g}. Pass a larger gamma, or gamma='auto'."
            )
        if self.model.n > HORIZON_LIMIT:
            return message
        return (
            f"{message} For a result on [0, T], pass horizon=T to gramian, reduce_os, reduce_bt "
            "or error_bound."
        )

    def _analysis(self, settings: Settings) -> Analysis:
        model = with_initial_states(scaled_by(self.model, settings.gamma), settings.initial_states)
        solver, horizon = settings.solver, settings.horizon
        if solver == "lowrank" and horizon is None:
            return LowRankAnalysis(model, settings.tol, settings.proven)

        def analyse(model: Model, tol: float | None) -> Analysis:
            if horizon is not None:
                return HorizonAnalysis(model, horizon, tol, solver)
            require_dense_size(model.n, f"solver={solver!r}", "Pass solver='lowrank'.")
            return DenseAnalysis(model, tol, whole_substeps=solver == "slycot")

        analysis = analyse(model, settings.tol)
        plain = analysis.lasting if isinstance(analysis, HorizonAnalysis) else analysis
        assert isinstance(plain, DenseAnalysis)
        if needs_balancing(model, plain.form):
            return ConditionedAnalysis(model, settings.tol, horizon, plain.form, analyse)
        return analysis


def sylvester(left: Dynamics, right: Dynamics, F: Array, tol: float | None) -> Array:
    """Solve a Sylvester equation whose right system is the smaller one."""
    if sp.issparse(left.A) and left.n > max(LOWRANK_SIZE, 10 * right.n):
        try:
            return solve_sparse_dense(as_sparse(left), right.explicit(), F, tol)
        except ConvergenceError:
            if left.n > DENSE_LIMIT:
                raise
    require_dense_size(left.n, "solve_sylvester", "Pass a sparse A, and a small A2.")
    with blas_threads_for(left.n):
        return Equation(SchurForm.of(left), SchurForm.of(right)).solve(F, tol)
