"""Reads the terms beside the linear part, and notes those that seem to be lost."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from .._equations.matrices import Matrix
from .couplings import Couplings
from .failures import MOST_MATRICES, Budget, require_at_most
from .layouts import read_additive_noise, read_covariance
from .lookup import Lookup


@dataclass(frozen=True)
class Terms:
    lookup: Lookup
    path: Path
    own: dict[str, Any] | None  # the manifest
    linear: dict[str, Matrix]
    pages_first: bool
    budget: Budget
    notes: list[str] = field(default_factory=list)

    def bilinear(self, N: Any) -> dict[str, Any]:
        """Return the caller's N, or else the file's matrices that multiply the state."""
        return self._multiplying(N, least=self.linear["B"].shape[1])

    def stochastic(self, N: Any) -> dict[str, Any]:
        """Return all of the noise. The caller's N replaces neither Nu nor G."""
        found: dict[str, Any] = {}
        if self._is_wanted("G"):
            found["G"] = read_additive_noise(self.lookup, self.linear["B"].shape[0])
        if self._is_wanted("Nu"):
            found["Nu"] = self._list("Nu", self.linear["B"].shape, "B") or None
        found = {key: value for key, value in found.items() if value is not None}
        found |= self._multiplying(N, forced=bool(found))
        if self.own and self._omits_zeros:
            count = found["G"].shape[1] if "G" in found else self.own["noises"]
            for key in {"Nu"} if N is not None else {"N", "Nu"}:
                if found.get(key) and key not in self.lookup.names:
                    found[key] += [None] * (count - len(found[key]))
            self._note_losses("Nu", "G", *["N"] * (N is None))
        if not all(isinstance(value, list | tuple) and not value for value in found.values()):
            found["covariance"] = read_covariance(self.lookup)
        return found

    def _saved(self, key: str) -> list[str]:
        """Return the variables in which we saved this term."""
        variables = self.own and self.own["variables"]
        return [name for name in variables or () if re.fullmatch(rf"{key}[0-9]*", name)]

    @property
    def _omits_zeros(self) -> bool:
        return bool(self.own and self.own["version"] > 1 and self._saved("Nu") + self._saved("G"))

    def _is_wanted(self, key: str) -> bool:
        """Others use these names for other things."""
        wanted = key in self.lookup.names or bool(self._omits_zeros and self._saved(key))
        if self.own and not wanted and self.lookup.has_unused(key, bool):
            self.notes.append(
                f"{self.path} has {key}, which was added after it was saved and is not used. If it "
                f"is noise, pass names={{'{key}': '{key}'}}, and otherwise names={{'{key}': None}}."
            )
        return wanted

    def _note_losses(self, *keys: str) -> None:
        for key in (key for key in keys if key not in self.lookup.names):
            if lost := [it for it in self._saved(key) if not self.lookup.has_unused(it, bool)]:
                self.notes.append(
                    f"{self.path} was saved with {lost[0]}, but has {self.lookup.lack(lost[0])}, "
                    "so that noise is left out."
                )

    def _list(self, key: str, shape: tuple[int, int], like: str) -> list[Matrix | None] | None:
        return Couplings(self.lookup, key, shape, like, self.pages_first, self._omits_zeros).read()

    def _multiplying(self, N: Any, least: int = 0, forced: bool = False) -> dict[str, Any]:
        if N is not None:
            return {"N": N}
        lookup, drift = self.lookup, self.linear[self.lookup.anchor]
        n, found = drift.shape[0], {}
        if lookup.anchor == "K":
            found = {key: self._list(key, (n, n), "K") for key in ("NK", "ND")}
            n *= 2
        found["N"] = self._list("N", (n, n), "A")
        expected = self._saved("N") and not self._omits_zeros if self.own else not forced
        if expected and all(value is None for value in found.values()):
            self.notes.append(
                f"{self.path} has {lookup.lack('N')}, so it is loaded as a linear system. It "
                f"holds: {lookup.listing()}. Pass N or names={{'N': ...}}, or N=[] if it is linear."
            )
        entries = [M for value in found.values() for M in value or ()]
        zeros = sum(M is None for M in entries) if entries else least
        require_at_most(MOST_MATRICES, "N", zeros, "matrices")
        # A zero N is stored in the way that A is. Beside Nu or G, all of them share one.
        self.budget.take("N", (min(zeros, 1) if forced else zeros) * n ** (2 - sp.issparse(drift)))
        return {key: value or [] for key, value in found.items()}
