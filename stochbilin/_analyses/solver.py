"""A model with the settings for solving its equations, and the choice of the analysis."""

from collections import ChainMap
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from threading import RLock
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from .._equations.dense.conditioning import needs_balancing
from .._equations.dense.schur import DENSE_LIMIT, require_dense_size
from .._equations.dense.stability import NoiseError
from .._equations.lowrank.lyapunov import DEFAULT_TOL
from .._equations.lowrank.verdict import Known
from .._equations.matrices import Array, norm, stacked, times
from .._equations.model import Model
from .._equations.sources import Source, driven, sources_of
from .._errors import ConvergenceError, NotStableError
from .._machine import blas_threads_for
from .conditioned import ConditionedAnalysis
from .dense import DenseAnalysis
from .horizon import HORIZON_LIMIT, HorizonAnalysis
from .interface import Analysis
from .lowrank import LowRankAnalysis, Settings
from .lowrank_horizon import LowRankHorizonAnalysis

LOWRANK_SIZE = 1000  # above this many states, sparse systems go to the low-rank solver

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_large(model: Model) -> bool:
    return model.n > (LOWRANK_SIZE if sp.issparse(model.dynamics.A) else DENSE_LIMIT)


@dataclass(frozen=True, eq=False)
class Solver:
    """Copies by `dataclasses.replace` share their analyses, one for each choice of the settings.

    An analysis changes as it works, so threads take turns: only the holder of `lock` may use one,
    or a Gramian or ranking that came from it.
    """

    model: Model
    kind: str = "auto"
    tol: float | None = None
    gamma: float = 1.0
    horizon: float | None = None
    initial_states: Array | None = None
    sources: tuple[Source, ...] | None = None  # by default all, with the weight 1
    proven: bool = True  # whether a large system's stability must be shown before it is solved
    aim: float = DEFAULT_TOL  # the low-rank solver's first residual, unless there is a `tol`
    analyses: dict[Hashable, Analysis] = field(default_factory=dict)
    known: dict[object, Any] = field(default_factory=dict)  # what holds for every γ
    lock: Any = field(default_factory=RLock)

    def of(self, model: Model) -> Self:
        """Return a solver with these settings that starts afresh."""
        return replace(self, model=model, sources=None, analyses={}, known={}, lock=RLock())

    def plain(self, kind: str = "auto", gamma: float = 1.0) -> Self:
        shared = {"analyses": self.analyses, "known": self.known, "lock": self.lock}
        return type(self)(self.model, kind, gamma=gamma, **shared)

    def run(
        self,
        task: Callable[Concatenate[Analysis, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Return `task(analysis, ...)`. If "auto" fails in low rank, it tries the dense solver."""
        n, limit = self.model.n, DENSE_LIMIT if self.horizon is None else HORIZON_LIMIT
        try:
            with self.lock, blas_threads_for(n):
                if self.kind == "auto" and is_large(self.model):
                    try:
                        return task(self._analysis("lowrank"), *args, **kwargs)
                    except ConvergenceError:
                        if n > limit:
                            raise
                    except NotStableError as error:
                        # Only the dense solver finds a marginal mode that a change of basis hides.
                        if isinstance(error, NoiseError) or n > DENSE_LIMIT / 2:
                            raise
                analysis = self._analysis("dense" if self.kind == "auto" else self.kind)
                return task(analysis, *args, **kwargs)
        except NotStableError as error:
            advice = (
                " For a result on [0, T], pass horizon=T to gramian, reduce_os, reduce_bt or "
                "error_bound."
            )
            raise NotStableError(self._cause(error) + advice) from None

    def _cause(self, error: NotStableError) -> str:
        return str(error)

    def _analysis(self, kind: str) -> Analysis:
        starts = None if self.initial_states is None else self.initial_states.tobytes()
        sources = self.sources or sources_of(self.model.mixed)
        key = kind, self.tol, self.gamma, self.horizon, starts, sources, self.proven, self.aim
        if key not in self.analyses:
            self.analyses[key] = self._new_analysis(kind, sources)
        return self.analyses[key]

    def _new_analysis(self, kind: str, sources: tuple[Source, ...]) -> Analysis:
        model = driven(self.model, sources).scaled(self.gamma)
        model = _with_initial_states(model, self.initial_states)
        horizon = self.horizon
        if kind == "lowrank":
            if horizon is not None:
                return LowRankHorizonAnalysis(model, horizon, self.tol, self.proven)
            # What is known of a part of the system depends on the sources that reach it.
            parts = self.known.setdefault(sources, {}) if self.initial_states is None else {}
            known = ChainMap(parts, {"whole": self.known.setdefault("whole", Known())})
            settings = Settings(self.aim, self.proven, self.gamma, known)
            return LowRankAnalysis(model, self.tol, settings)

        def analyse(model: Model, tol: float | None) -> DenseAnalysis | HorizonAnalysis:
            if horizon is not None:
                return HorizonAnalysis(model, horizon, tol)
            require_dense_size(model.n, f"solver={kind!r}", "Pass solver='lowrank'.")
            return DenseAnalysis(model, tol, whole_substeps=kind == "slycot")

        analysis = analyse(model, self.tol)
        if isinstance(analysis, DenseAnalysis) and self.model.forced:  # its sources share a form
            self.known["form"] = analysis.form = self.known.get("form") or analysis.form
        if needs_balancing(model, analysis.form):
            return ConditionedAnalysis(model, self.tol, horizon, analysis.form, analyse)
        return analysis


class BilinearSolver(Solver):
    """For a bilinear system, a noise that is too strong means a γ that is too small."""

    def _cause(self, error: NotStableError) -> str:
        if not isinstance(error, NoiseError):
            return str(error)
        return (
            f"gamma={self.gamma:g} is too small for {error.subject}, whose Gramians exist only "
            f"above the critical γ, which is {'' if error.exact else 'at least '}"
            f"{self.gamma * error.coupling**0.5:.6g}. Pass a larger gamma, or gamma='auto'."
        )


def deciding_gamma(solver: Solver) -> float:
    """Return the critical γ or a bound. Without a Hurwitz A, that of the reachable part, or 0."""
    return float(np.sqrt(solver.plain(solver.kind).run(_deciding_coupling)))


def safe_gamma(critical: float) -> float:
    return max(1.0, 1.5 * critical)  # which leaves a coupling of 0.44


def _deciding_coupling(analysis: Analysis) -> float:
    with suppress(NotStableError):
        return analysis.coupling_bound
    return 0.0


def _with_initial_states(model: Model, X0: Array | None) -> Model:
    """Add initial states as inputs. They share equally a weight as large as that of B."""
    if X0 is None or not X0.any():
        return model
    X0 = X0[:, X0.any(axis=0)]
    X0 = X0 / np.array([norm(column) for column in X0.T])
    weight = (norm(model.dynamics.solve_mass(model.B)) or 1.0) / norm(X0)
    return replace(model, B=stacked([[model.B, times(model.dynamics.E, weight * X0)]]), D=None)
