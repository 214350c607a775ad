"""A X + X A₂ᵀ + Σ Nᵢ X N₂ᵢᵀ + F = 0 for a large sparse A and a small A₂, by projection."""

from contextlib import suppress

import numpy as np

from ..dense.equation import DEFAULT_TOL, Equation, apply_operator, magnitudes, missed_tolerance
from ..dense.schur import SchurForm
from ..matrices import EPS, Array, norm
from ..model import Dynamics
from .basis import Basis
from .galerkin import main_directions
from .poles import Resolvents, adapted_poles, modes, real_columns


def solve_sparse_dense(left: Dynamics, right: Dynamics, F: Array, tol: float | None) -> Array:
    """Column j of X in the eigenbasis of A₂ needs (A + λⱼ)⁻¹, so those are the poles."""
    resolvents, basis, form = Resolvents(left), Basis(left), SchurForm.of(right)
    X, residual, absolute = np.zeros(F.shape), F, (magnitudes(left), magnitudes(right))
    for _ in range(200):
        rounding = 0.0 if tol else EPS * norm(apply_operator(*absolute, abs(X)))
        floor = min(20 * rounding, 1e-8 * norm(F))  # what rounding may leave
        if norm(residual) <= max((tol or DEFAULT_TOL) * norm(F), floor):
            return X
        if basis.size >= basis.limit:
            break
        directions = main_directions(residual, 0.01)[0]
        poles = adapted_poles(*modes(form, residual.T @ directions), count=4)
        solutions = [directions]
        with suppress(np.linalg.LinAlgError):
            resolvents.keep(poles)
            solutions += resolvents.solve_each(dict.fromkeys(poles, directions))
        if not basis.extend(np.hstack([real_columns(block) for block in solutions])):
            break
        with np.errstate(all="ignore"):  # a projected equation may be singular
            Y = Equation(basis.form, form).estimate(basis.restrict(residual), 1e-6, restarts=2)
        if np.isfinite(Y).all():
            X = X + basis.lift(Y)
            residual = apply_operator(left, right, X) + F
    raise missed_tolerance("low-rank", norm(residual) / norm(F), tol or DEFAULT_TOL)
