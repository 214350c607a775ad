"""Galerkin projection onto a rational Krylov basis that grows where the residual is.

The residual of a projected solution is Σⱼ yⱼ(Evⱼ)ᵀ and its transpose, over the projected system's
modes vⱼ with the eigenvalues λⱼ. The ideal new vectors are (A + λⱼE)⁻¹yⱼ. So each round finds the
main directions of the yⱼ by random probes, and solves with each at the poles nearest to its modes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..matrices import Array, Source, norm, times
from .basis import Basis
from .poles import Resolvents, adapted_poles, damping, modes, real_columns

_PROBES = 12  # at least, in each round: they show the residual's main directions
_CONFIRMING_PROBES = 24  # at least, before a residual is relied on
MARGIN = 2.0  # 24 probes underestimate a norm by this much at worst once in 10⁴ draws


@dataclass(frozen=True, eq=False)
class Probe:
    """The residual of UXUᵀ for a source, applied to random vectors."""

    X: Array
    source: Source
    size: float  # an estimate of the residual's Frobenius norm
    outside: Array  # random sums of the yⱼ


class Galerkin:
    """A basis for the system of `resolvents`, or for its transpose, and the steps that grow it."""

    def __init__(self, resolvents: Resolvents, transposed: bool = False) -> None:
        self.dynamics = resolvents.dynamics.transposed() if transposed else resolvents.dynamics
        self.resolvents, self._transposed = resolvents, transposed
        self.basis = Basis(self.dynamics)
        self.limit = self.basis.limit
        self._rng = np.random.default_rng(0)
        self._previous, self._slow = np.inf, False

    def start(self, B: Array) -> None:
        directions = main_directions(B, 1e-3)[0]
        # With the slowest mode in the basis, a weak input to it cannot go unnoticed.
        first = [self.resolvents.slow_mode[1], *([directions] if self.dynamics.E is None else [])]
        self.add(dict.fromkeys(self.resolvents.real_poles, directions), first)

    def grow(self, probe: Probe, wanted: float) -> bool:
        """Add vectors that bring the residual towards `wanted`. Return False if none is new."""
        # A direction is added if it carries this share of the largest one's residual.
        share = max(0.02, min(0.3 * wanted / probe.size, 0.5))
        directions, sizes = main_directions(probe.outside, share)
        self._slow |= probe.size > 0.2 * self._previous  # from then on, each round gets new poles
        self._previous = probe.size
        plan: dict[complex, Array] = dict.fromkeys(self.resolvents.real_poles, directions)
        with suppress(np.linalg.LinAlgError, ValueError):  # the projected E may be singular
            inside = self._apply(probe.X, probe.source, directions)[0]
            rates, weights = modes(self.basis.form, inside)
            poles: list[complex] = list(plan)
            if self._slow and not self.dynamics.symmetric:
                adapted = adapted_poles(rates, weights, max(6, self.basis.size // 30))
                self.resolvents.keep(poles)
                self.resolvents.factor(adapted)
                poles += [pole for pole in adapted if pole not in poles]
            # What N maps out of the basis altogether belongs to no mode, and goes to every pole.
            unseen = np.diag(sizes)[sizes > 3 * np.linalg.norm(inside, axis=0)]
            room = max(4 * len(poles), self.basis.size // 2)
            mixes = _mixes(
                poles, rates, weights * (norm(inside) / (norm(weights) or 1)), unseen, share, room
            )
            plan = {pole: directions @ mix for pole, mix in mixes.items()}
        return bool(self.add(plan) or self.basis.extend(directions))

    def add(self, plan: dict[complex, Array], vectors: Sequence[Array] = ()) -> int:
        """Add `vectors`, and each pole's solutions for its directions. Return the number added."""
        solutions = self.resolvents.solve_each(plan, self._transposed)
        new = np.hstack([np.zeros((self.dynamics.n, 0)), *vectors, *map(real_columns, solutions)])
        del solutions
        return self.basis.extend(new)

    def probe(
        self, X: Array, source: Source, confirming: bool = False, units: Array | None = None
    ) -> Probe:
        """Probe the residual. With `units`, its size is that for the states units·x."""
        count = max(_PROBES, self.basis.size // 25)
        size, outside = self._probed(X, source, count, units)
        sizes = [size]
        while confirming and count * len(sizes) < _CONFIRMING_PROBES:
            sizes.append(self._probed(X, source, count, units, size_only=True)[0])
        return Probe(X, source, norm(np.array(sizes)) / len(sizes) ** 0.5, outside)

    def _probed(
        self, X: Array, source: Source, count: int, units: Array | None, size_only: bool = False
    ) -> tuple[float, Array]:
        basis, E = self.basis, self.dynamics.E
        probes = self._rng.standard_normal((self.dynamics.n, count))
        probes *= count**-0.5 if units is None else units[:, None] * count**-0.5
        inside, by_mass, by_drift, by_noise, total = self._apply(X, source, probes)
        del probes
        basis.drift.add_image(basis, by_mass, total)
        for N, Y in zip(basis.noise, by_noise, strict=True):
            N.add_image(basis, Y, total)
        if E is None and units is None:
            total += basis.lift(by_drift - inside)
            return float(np.hypot(norm(inside), norm(total))), total
        total += times(E, basis.lift(by_drift))
        size = norm(total if units is None else units[:, None] * total)
        if not size_only:
            with suppress(np.linalg.LinAlgError):  # the part along EU is no new direction
                along = np.linalg.solve(basis.mass.matrix, inside) if basis.mass else inside
                total -= times(E, basis.lift(along))
        return size, total

    def _apply(self, X: Array, source: Source, vectors: Array) -> tuple:
        """Return Uᵀ·residual·vectors, the Y of its terms AUY, EUY and NᵢUY, and its source term."""
        basis = self.basis
        by_drift = X @ basis.drift.tested(basis, vectors)
        by_mass = X @ (basis.mass.tested(basis, vectors) if basis.mass else basis.restrict(vectors))
        by_noise = [X @ N.tested(basis, vectors) for N in basis.noise]
        total = np.zeros_like(vectors)
        inside = basis.drift.matrix @ by_mass + times(basis.mass and basis.mass.matrix, by_drift)
        inside += sum(N.matrix @ Y for N, Y in zip(basis.noise, by_noise, strict=True))
        for L, R in source:
            total += L @ (R.T @ vectors / (1 if L is R else 2))
            if L is not R:
                total += R @ (L.T @ vectors / 2)
        if len(source) == 1 and (B := source[0][0]) is source[0][1]:  # narrower than the vectors
            inside += basis.restrict(B) @ (B.T @ vectors)
        else:
            inside += basis.restrict(total)
        return inside, by_mass, by_drift, by_noise, total


def _mixes(
    poles: list[complex], rates: Array, weights: Array, unseen: Array, share: float, room: int
) -> dict[complex, Array]:
    """Return for each pole the combinations of directions that the modes near it call for."""
    options = []
    for pole in poles:
        near = 1 - damping(rates, pole or abs(rates).min()) ** 2
        # The higher the power, the fewer poles serve each mode.
        rows = np.vstack([near[:, None] ** 2 * weights, unseen])
        rows = rows if pole.imag else np.vstack([rows.real, rows.imag])
        options.append(np.linalg.svd(rows, full_matrices=False)[1:])
    gains = np.sort(np.concatenate([sizes for sizes, _ in options]))[::-1]
    least = max(share * gains[0], gains[:room][-1])
    # A pole that was chosen for its modes takes at least one.
    mixes = (
        turn[: max(np.sum(sizes >= least), pole.imag != 0)].T
        for pole, (sizes, turn) in zip(poles, options, strict=True)
    )
    return {pole: mix for pole, mix in zip(poles, mixes, strict=True) if mix.size}


def main_directions(X: Array, share: float) -> tuple[Array, Array]:
    """Return the left singular vectors and values that are at least `share` of the largest."""
    size = norm(X) or 1.0
    if not 1e-100 < size < 1e100:
        directions, sizes = main_directions(X / size, share)
        return directions, size * sizes
    values, vectors = np.linalg.eigh(X.T @ X)
    kept = values > share**2 * values.max(initial=0)
    return X @ (vectors[:, kept] / np.sqrt(values[kept])), np.sqrt(values[kept])
