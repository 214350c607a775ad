"""The search for a mode that the noise makes grow: Davidson's method on the coupling."""

from contextlib import suppress

import numpy as np

from ..._errors import ConvergenceError
from ..dense.equation import SchurOperator
from ..dense.gramian import semidefinite_factor
from ..dense.stability import is_hurwitz
from ..matrices import is_symmetric, norm, symmetrized
from .galerkin import Galerkin
from .poles import Resolvents

_ROUNDS = 20
_SIZE = 200  # basis vectors
_CONVERGED = 1e-6  # the eigenvector's residual, relative to its noise term and to coupling − 1


def proven_coupling(resolvents: Resolvents) -> float:
    """Return a coupling of at least 1 that the system has for certain, or 0 if none is found.

    The drift is Hurwitz. The projected system's eigenvector proves its coupling once its full
    residual is small. If 𝓛 is self-adjoint that is not needed: projection only lowers the coupling.
    """
    dynamics, galerkin = resolvents.dynamics, Galerkin(resolvents)
    self_adjoint = dynamics.symmetric and all(map(is_symmetric, dynamics.N))
    start = np.random.default_rng(0).standard_normal((dynamics.n, 2))
    galerkin.start(np.sum([N @ start for N in dynamics.N], axis=0))
    basis = galerkin.basis
    with suppress(ConvergenceError, np.linalg.LinAlgError, ValueError):
        for _ in range(_ROUNDS):
            if basis.size > _SIZE or not is_hurwitz(basis.form):
                break
            coupling, X = SchurOperator(basis.form).coupling()
            if coupling == 0 or (self_adjoint and coupling >= 1):
                return coupling
            L = basis.form.S @ semidefinite_factor(symmetrized(X))
            images = np.hstack([N @ basis.lift(L) for N in dynamics.N])
            probe = galerkin.probe(L @ L.T, [(images, (1 / coupling - 1) * images)])
            wanted = norm(images.T @ images) * abs(1 / coupling - 1)
            wanted *= _CONVERGED if coupling > 1 else 1e-2
            if probe.size <= wanted:
                return coupling if coupling > 1 else 0.0
            if not galerkin.grow(probe, wanted):
                break
    return 0.0
