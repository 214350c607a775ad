"""A system beside its reduced models: whether they fit, and what bounds and simulations need."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import control as ct
import numpy as np

from .. import _checks
from .._analyses.solver import Solver
from .._bounds.decomposition import ErrorDecomposition, decompose
from .._bounds.error_factor import Comparison
from .._bounds.exponential import with_warning
from .._equations.connections import require_same_noise
from .._equations.dense.schur import require_dense_size
from .._equations.matrices import EPS, Array, identity, largest, zeros
from .._equations.model import Model
from .._equations.sources import driven, sources_of
from .._errors import ConvergenceError, InputError, NotStableError, StochbilinError, warn
from .._labels import counted
from .._reduction.least_envelope import least_envelope
from .._reduction.projection import Projection, Step
from .._reduction.weights import with_weights
from .._signals.signal import Signal
from .._simulation.results import SimulatedError
from .._simulation.run import Run
from .._typing import BoundGamma, Gamma, Of, SolverName
from .arguments import require_continuous

if TYPE_CHECKING:
    from .system import System


def as_rom(system: "System", rom: object) -> "System":
    if isinstance(rom, ct.StateSpace):
        require_continuous("rom", rom)
        rom = system.from_statespace(rom, N=[])
    if not isinstance(rom, system._public_class()):
        raise InputError(
            f"rom must be a {type(system).__name__} or a control.StateSpace, not a "
            f"{type(rom).__name__}."
        )
    _require_equal_count("input", rom.ninputs, system.ninputs)
    require_same_noise(system._model, rom._model)
    return rom


def _require_equal_count(word: str, found: int, wanted: int) -> None:
    if found != wanted:
        raise InputError(f"rom has {counted(found, word)}, but this system has {wanted}.")


def same_feedthrough(full: Model, rom: Model) -> bool:
    return largest(full.D - rom.D) <= 8 * EPS * largest(full.D)


def _descent(system: "System", rom: "System") -> Projection | None:
    """Return the projection that leads from the system to `rom`, if there is one."""
    fingerprint = system._model.fingerprint
    descent = rom.projection and rom.projection._since(fingerprint)
    if descent is None and rom._model.fingerprint == fingerprint:
        same, built = identity(system.nstates), _built_with(rom.projection)
        return Projection((Step(fingerprint, same, same, "realization", *built),))
    return descent


def _built_with(projection: Projection | None) -> tuple[float, float | None]:
    """Return the largest γ and the shortest horizon among the reductions of a chain."""
    chain = projection._steps if projection else ()
    steps = [step for step in chain if step.method != "realization"] or list(chain)
    gamma = max((step.gamma for step in steps), default=1.0)
    return gamma, min((step.horizon for step in steps if step.horizon), default=None)


def compared(system: "System", rom: "System", of: Of) -> Comparison:
    descent = _descent(system, rom)
    V, built = descent and descent._bases[0], _built_with(descent or rom.projection)
    if _checks.choice("of", of, get_args(Of)) == "output":
        _require_equal_count("output", rom.noutputs, system.noutputs)
        return Comparison(system._model.C, rom._model, V, *built)
    if descent is None:
        raise InputError(
            "of='state' needs a basis, but rom was not reduced from this system. "
            "Outputs can be compared for any model."
        )
    return Comparison(None, replace(rom._model, C=V, D=zeros(*system.B.shape)), V, *built)


def decomposition(
    system: "System", rom: "System", kind: SolverName, tol: float | None, gamma: Gamma
) -> ErrorDecomposition:
    descent = rom.projection and rom.projection._since(system._model.fingerprint)
    step = descent._steps[0] if descent and len(descent._steps) == 1 else None
    if step is None or step.method != "os" or step.horizon or step.initial_states:
        raise InputError(
            "rom must come straight from this system's reduce_os, without horizon or "
            "initial_states. error_bound takes any model."
        )
    require_dense_size(system.nstates, "error_decomposition", "error_bound has no such limit.")
    if _checks.choice("solver", kind, get_args(SolverName)) == "lowrank":
        raise InputError("error_decomposition needs all eigenvalues: pass solver='dense'.")
    solver = system._solver_for("dense" if kind == "auto" else kind, tol, gamma)
    if gamma is not None and solver.gamma != step.gamma:
        raise InputError(f"gamma must be the one that built rom, {step.gamma:g}: leave it out.")
    solver = with_weights(replace(solver, gamma=step.gamma), by_output=False)
    if solver.sources and abs((weight := solver.sources[-1].weight) - 1) > 1e-9:
        warn(
            f"reduce_os weighs G by {weight:.6g}, to balance it against the input. So these terms "
            "add up to the ℰ² of both systems with G times that weight."
        )
    small = driven(rom._model, solver.sources or sources_of(solver.model.mixed)).scaled(step.gamma)
    return solver.run(decompose, small, step.V)


def own_run(system: "System", initial_state: object, of: Of = "output") -> Run:
    model, start = system._model, _checks.state("initial_state", initial_state, system.nstates)
    if _checks.choice("of", of, get_args(Of)) == "state":
        model = replace(model, C=None, D=zeros(*system.B.shape))
    return Run(model, start)


class PairedRun:
    """The run `full` of a system, and that of a model from the restricted initial state."""

    def __init__(self, system: "System", rom: "System", full: Run, signal: Signal, of: Of) -> None:
        self._system, self._full, self._signal = system, full, signal
        self._comparison = compared(system, rom, of)
        model, descent = self._comparison.rom, _descent(system, rom)
        if full.start.any() and descent is None:
            raise InputError(
                "initial_state must be 0: rom was not reduced from this system, so it has no "
                "state that corresponds to another."
            )
        self.small = Run(model, descent.restrict(full.start) if descent else np.zeros(model.n))

    def bound(self, solver: Solver, gamma: BoundGamma, quiet: bool) -> float | None:
        """Return `error_bound`, if it applies. Beside an envelope it may fail quietly."""
        full, comparison, signal = self._full, self._comparison, self._signal
        if full.start.any() or not same_feedthrough(full.model, comparison.rom):
            return None
        horizon = comparison.horizon if signal.ends_by(comparison.horizon or 0) else None
        try:
            bound = self._system._bound(replace(solver, horizon=horizon), comparison, signal, gamma)
        except StochbilinError as error:
            if not (quiet or isinstance(error, NotStableError)):
                warn(f"The simulated error comes without a bound. {error}")
            return None
        return bound if quiet else with_warning(bound, gamma)

    def envelope(self, solver: Solver, bound: float | None) -> Array:
        """Return the envelope, which stays below the paper's `bound`."""
        full, small, signal = self._full, self.small, self._signal
        starts, multiplying = (full.start, small.start), self._system._multiplying(small.model)
        D = full.model.D - small.model.D
        curve = least_envelope(solver, self._comparison, starts, signal, D, multiplying)
        curve = np.minimum(curve, np.inf if bound is None else bound)
        if len(overflows := signal.time[np.isinf(curve)]):
            warn(f"The envelope overflows at t = {overflows[0]:g}.", RuntimeWarning)
        return curve


def simulated_errors(
    system: "System",
    rom: Any,
    signal: Signal,
    initial_state: object,
    of: Of,
    gamma: BoundGamma,
    with_envelope: bool,
    simulate: Callable[[list[Run]], list[SimulatedError]],
) -> SimulatedError | list[SimulatedError]:
    """Add the bounds to what `simulate` finds. Return a result for `rom`, or a list for a list."""
    several = isinstance(rom, Sequence) and not isinstance(rom, str)
    roms = [as_rom(system, each) for each in (rom if several else [rom])]
    full = own_run(system, initial_state, of)
    pairs = [PairedRun(system, small, full, signal, of) for small in roms]
    if not pairs:
        return []
    found = simulate([full, *(pair.small for pair in pairs)])
    solver, results = system._solver_for("auto"), []
    for pair, result in zip(pairs, found, strict=True):
        bound, curve = pair.bound(solver, gamma, quiet=with_envelope), None
        if with_envelope:
            try:
                curve = pair.envelope(solver, bound)
            except ConvergenceError as error:
                warn(f"The simulated error comes without an envelope. {error}")
        results.append(replace(result, time=signal.time.copy(), bound=bound, envelope=curve))
    return results if several else results[0]
