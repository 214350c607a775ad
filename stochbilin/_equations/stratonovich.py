"""The Itô form of a Stratonovich equation, whose drift gains ½ Σ NᵢE⁻¹(Nᵢx + Nuᵢu + Gᵢ)."""

import numpy as np
import scipy.sparse as sp

from .._errors import InputError
from .dense.schur import require_dense_size
from .matrices import EPS, Matrix, dense, scaled
from .model import Dynamics, Model


def ito_form(model: Model) -> Model:
    mixed = model.mixed
    dynamics = mixed.dynamics
    if not dynamics.noisy:
        return model
    _require_no_constant(mixed)

    def corrected(M: Matrix, noise: tuple[Matrix, ...]) -> Matrix:
        terms = (N @ _per_mass(dynamics, X) / 2 for N, X in zip(dynamics.N, noise, strict=False))
        total = sum(terms, M)
        return sp.csr_array(total) if sp.issparse(M) else total

    return model.replaced(A=corrected(dynamics.A, dynamics.N), B=corrected(model.B, mixed.Nu))


def _require_no_constant(model: Model) -> None:
    if model.G is None:
        return
    N = model.dynamics.N
    columns = model.dynamics.solve_mass(model.G[:, : len(N)]).T
    constant = sum(M @ column for M, column in zip(N, columns, strict=True))
    sizes = sum(dense(abs(M) @ abs(column)) for M, column in zip(N, columns, strict=True))
    if np.any(abs(constant) > 100 * EPS * sizes):
        raise InputError(
            "N and G share a noise, so the Itô drift has the constant term ½ Σ KᵢⱼNᵢE⁻¹Gⱼ, which "
            "the model cannot hold. If they are independent, give each its own noise: N=[N1, None] "
            "and G=np.c_[0 * g, g]. Otherwise pass G through Nu, for one more input that stays 1."
        )


def _per_mass(dynamics: Dynamics, X: Matrix) -> Matrix:
    diagonal = dynamics.mass.diagonal()
    if (dynamics.mass != 0).sum() == np.count_nonzero(diagonal):
        return scaled(1 / diagonal, X, np.ones(X.shape[1]))
    what = "With a mass matrix E that is not diagonal, from_stratonovich"
    require_dense_size(dynamics.n, what, "Lump E into a diagonal matrix.")
    return dynamics.solve_mass(X)
