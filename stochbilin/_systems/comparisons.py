"""What both classes need to simulate a system beside its reduced models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._analyses.solvers import Settings
from .._equations.matrices import Array
from .._errors import InputError, NotStableError, StochbilinError, warn
from .._simulation.results import SimulatedError
from .._simulation.run import Run
from .._simulation.signals import Signal
from .arguments import zeros
from .bounds import built_with, is_within
from .gramians import Gamma
from .reductions import WithReductions
from .system import System

Errors = Callable[[list[Run]], tuple[Any, ...]]  # means, standard errors, and any further fields


class WithComparisons(WithReductions):
    def _own_run(self, initial_state: Any) -> Run:
        start = _checks.state("initial_state", initial_state, self.nstates)
        return Run(self._unmixed, self._matrices.D, start)

    def _simulated_errors(
        self,
        rom: Any,
        signal: Signal,
        initial_state: Any,
        of: str,
        gamma: Gamma,
        errors: Errors,
    ) -> Any:
        """Return a result for `rom`, or a list for a list. `errors` does the simulation."""
        several = isinstance(rom, Sequence) and not isinstance(rom, str)
        roms = [self._as_rom(each) for each in (rom if several else [rom])]
        if not (isinstance(gamma, str) and gamma in ("auto", "best")):
            self._gamma(gamma, Settings())  # a bad one is refused before the simulation
        full = self._own_run(initial_state)
        if _checks.choice("of", of, ("output", "state")) == "state":
            full = Run(replace(full.model, C=None), zeros(self.nstates, self.ninputs), full.start)
        runs = [self._reduced_run(each, of, full) for each in roms]
        if not roms:
            return []
        means, stderrs, *details = errors([full, *runs])
        bounds = [self._bound_if_any(each, of, signal, full.start, gamma) for each in roms]
        results = [
            SimulatedError(signal.time.copy(), mean, stderr, bound, *details)
            for mean, stderr, bound in zip(means, stderrs, bounds, strict=True)
        ]
        return results if several else results[0]

    def _reduced_run(self, rom: System, of: str, full: Run) -> Run:
        comparison = self._comparison(rom, of)
        start = np.zeros(rom.nstates)
        if full.start.any():
            if comparison.projection is None:
                raise InputError(
                    "initial_state must be 0: rom was not reduced from this system, so it has no "
                    "state that corresponds to another."
                )
            start = comparison.projection.restrict(full.start)
        D = full.D if of == "state" else rom._matrices.D
        return Run(replace(rom._unmixed, C=comparison.rom.C), D, start)

    def _bound_if_any(
        self, rom: System, of: str, signal: Signal, start: Array, gamma: Gamma
    ) -> float | None:
        if start.any() or (of == "output" and not self._has_same_feedthrough(rom)):
            return None
        comparison = self._comparison(rom, of)
        built_gamma, horizon = built_with(comparison.projection or rom.projection)
        horizon = horizon if horizon and is_within(signal, horizon) else None
        try:
            return self._bound(comparison, signal, "auto", None, gamma, horizon, built_gamma)
        except NotStableError:
            return None
        except StochbilinError as error:
            warn(f"The simulated error comes without a bound. {error}")
            return None
