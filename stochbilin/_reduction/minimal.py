"""The model without the states that nothing reaches, or that no output sees.

The reached states span the smallest subspace that holds B, Nu and G and is invariant under A and
every Nᵢ. The seen ones are the same for the transposed system. Neither needs stability.
"""

import numpy as np

from .. import _checks
from .._equations.dense.reachability import invariant_span
from .._equations.factorization import factorize
from .._equations.matrices import EPS, Array, Matrix, dense, largest, selection, stacked
from .._equations.model import Model
from .._equations.units import balancing_scale
from .._errors import InputError, warn
from .._linear.modes import sketch
from .._machine import blas_threads_for
from .projection import Step

_LIMIT = 2000  # states, up to which subspaces are sought


def minimal(model: Model, tol: float | None) -> tuple[Model, Step]:
    """A mere choice of states keeps E and the sparsity."""
    if not 0 <= (tol := 0.0 if tol is None else _checks.number("tol", tol)) < 1:
        raise InputError(f"tol is relative, and must lie between 0 and 1, not at {tol:g}.")
    reached = model.dynamics.driven_states(_sources(model))
    part = model.restricted(reached)
    seen = part.dynamics.transposed().driven_states(part.output.T)
    part, V = part.restricted(seen), selection(model.n, reached[seen])
    W = V
    if part.n > _LIMIT:
        warn(
            f"Above {_LIMIT} states, minreal removes only those that the sparsity pattern cuts "
            "off, so the result may not be minimal. reduce_bt and reduce_os go further."
        )
    elif part.n:
        with blas_threads_for(part.n):
            if bases := _smaller_bases(part, tol or 2000 * EPS):
                part, V, W = part.projected(*bases), V @ bases[0], V @ bases[1]
    return part, Step(model.fingerprint, V, W, "realization")


def _sources(model: Model) -> Matrix:
    return stacked([[model.B, *map(model.source, model.forced)]])


def _smaller_bases(model: Model, tol: float) -> tuple[Array, Array] | None:
    explicit = model.mixed.explicit()
    scale = balancing_scale(explicit.dynamics)[:, None]
    dynamics = explicit.dynamics.in_units(scale[:, 0])
    matrices, C = [dynamics.A, *dynamics.N], dense(model.output) * scale.T
    V = invariant_span(matrices, dense(_sources(explicit)) / scale, tol)
    if V.shape[1] == model.n:
        V = np.eye(model.n)  # a needless change of basis would only add rounding errors
    CV = C @ V
    CV = CV[np.hypot.reduce(CV, axis=1, initial=0) > tol * np.hypot.reduce(C, axis=1)]
    inner = [X for M in matrices if largest(X := V.T @ M.T @ V) > tol * largest(M)]
    V = V @ invariant_span(inner, CV.T, tol)
    if V.shape[1] == model.n:
        return None
    bases = scale * V, V / scale
    if _same_response(explicit, *bases, max(1e-8, 100 * tol)):
        return bases
    warn(
        "minreal kept states that look negligible, since the response changes without them. Put "
        "the states in comparable units, or use reduce_bt."
    )
    return None


def _same_response(model: Model, V: Array, W: Array, tol: float) -> bool:
    """Compare the terms C R F, C R N R F, … of the response, with R = (s − A)⁻¹, at all speeds.

    A coupling that is tiny against the others may still matter, and this test is free of units.
    """
    modes, rng = sketch(model.dynamics), np.random.default_rng(0)
    small, sources = model.projected(V, W), dense(_sources(model)) + 0j
    for rate in np.geomspace(modes.slowest, max(modes.slowest, modes.fastest), 4):
        pair, s = (model, small), rate * np.exp(1.2j)
        factors = [factorize(s * np.eye(it.n) - it.dynamics.A) for it in pair]
        forces = [sources, W.T @ sources]
        sizes = abs(model.output) @ abs(factors[0].solve(forces[0]))
        for _ in range(4 if model.dynamics.noisy else 1):
            X, Y = (lu.solve(F) for lu, F in zip(factors, forces, strict=True))
            terms = abs(model.output) @ abs(X)
            sizes = np.maximum(sizes, terms)
            if np.any(abs(model.output @ X - small.output @ Y) > tol * sizes):
                return False
            weights = rng.standard_normal(len(model.dynamics.N)) * rate**0.5
            forces = [
                sum((w * N @ Z for w, N in zip(weights, it.dynamics.N, strict=True)), 0 * Z)
                for it, Z in zip(pair, (X, Y), strict=True)
            ]
    return True
