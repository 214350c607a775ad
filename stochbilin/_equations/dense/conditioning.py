"""A change to a balanced basis, for models whose own basis amplifies rounding errors.

Rough Gramians are enough to find a better basis, and there the next ones are less rough. The model
itself is carried along in twice the working precision, and rounded only in the last basis. So it
stays the same system, however ill-conditioned the change is.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import scipy.linalg as la

from ..._errors import ConvergenceError, StochbilinError
from ..matrices import EPS, Array, dense, norm, power_of_two
from ..model import Dynamics, Model
from ..units import balancing_scale
from .modal import as_matrix
from .reachability import stable_part
from .schur import SchurForm
from .stability import ZERO_RATE, diagonal_forms
from .triangular import solve_triangular_lyapunov, triangular_gramian_factor
from .twofold import Twofold

_AMPLIFICATION = 1e4  # of rounding errors: a basis that causes less is good enough
_CHANGES = 12  # of basis, at most; each gains up to eight digits


def _are_wide(scale: Array) -> bool:
    """Tell whether units are so far apart that the Gramians may overflow."""
    return bool(scale.max(initial=0) > 1e30 * scale.min(initial=np.inf))


@np.errstate(all="ignore")
def without_wide_units(model: Model) -> Model:
    """Return the model in balanced units, with B as large as C, if its own units are extreme."""
    units = balancing_scale(model.dynamics)
    if not _are_wide(units):
        return model
    B, C = dense(model.B) / units[:, None], dense(model.output) * units
    ratio = np.sqrt(norm(B) or 1) / np.sqrt(norm(C) or 1)
    return Model(model.dynamics.in_units(units), B / ratio, C * ratio)


def is_ill_conditioned(form: SchurForm) -> bool:
    """Tell whether the drift is far from normal, or its states are in extreme units.

    A block triangular system is solved block by block, so only its diagonal blocks count.
    """
    if _are_wide(form.scale):
        return True
    return _is_far_from_normal(form) and any(map(_is_far_from_normal, diagonal_forms(form)))


@np.errstate(all="ignore")
def _is_far_from_normal(form: SchurForm) -> bool:
    """Solve the Lyapunov equation whose solution would be I if the drift were normal."""
    if form.modal.T.ndim == 1 or form.size == 0:
        return False
    T = _stabilized(form, None)
    X = solve_triangular_lyapunov(T, np.diag(-2 * T.diagonal()))
    return not abs(X).max() < _AMPLIFICATION


def _stabilized(form: SchurForm, horizon: float | None) -> Array:
    """Return T, shifted so that it is stable, and so that its response fades after the horizon."""
    shift = 0.0 if horizon is None else 1 / horizon
    if form.rightmost >= -ZERO_RATE * form.size:
        shift += 2 * abs(form.rightmost) + np.sqrt(EPS) * (form.size or 1)
    return as_matrix(form.T) - shift * np.eye(form.n)


@dataclass(frozen=True, eq=False)
class BalancedBasis:
    """The basis S = diag(units)·S₁·S₂⋯, in which both Gramians are below diag(sizes²)."""

    units: Array
    changes: tuple[Array, ...]
    sizes: Array
    _models: dict[Model, Model] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, scale: Array, horizon: float | None = None) -> "BalancedBasis":
        """Find the basis, starting from the units `scale`."""
        units, changes = power_of_two(scale), []
        matrices = _in_units(model, units)
        for _ in range(_CHANGES):
            S, sizes, is_last = _balancing(_rounded(matrices, model), horizon)
            matrices = _changed(matrices, S)
            changes.append(S)
            if is_last:
                break
        return cls(units, tuple(changes), sizes, {model: _rounded(matrices, model)})

    def model(self, model: Model) -> Model:
        """Return the model for the state S⁻¹x, without mass matrix."""
        if model not in self._models:
            matrices = reduce(_changed, self.changes, _in_units(model, self.units))
            self._models[model] = _rounded(matrices, model)
        return self._models[model]

    def trial(self, V: Array) -> Array:
        """Return SV."""
        for S in reversed(self.changes):
            V = S @ V
        return self.units[:, None] * V

    def test(self, W: Array) -> Array:
        """Return S⁻ᵀW."""
        for S in reversed(self.changes):
            W = Twofold.of(W).solved(S.T).high
        return W / self.units[:, None]


def _in_units(model: Model, units: Array) -> list[Twofold]:
    """Return C, [B, Nu₁ … Nu_q, G], A and the Nᵢ of the explicit system for x / units."""
    dynamics = model.dynamics.in_units(units)
    B = np.hstack([dense(M) for M in (model.B, *model.Nu, model.G) if M is not None])
    matrices = [Twofold.of(M) for M in (B / units[:, None], dynamics.A, *dynamics.N)]
    if dynamics.E is not None:
        matrices = [M.solved(dense(dynamics.E)) for M in matrices]
    return [Twofold.of(dense(model.output) * units), *matrices]


def _changed(matrices: list[Twofold], S: Array) -> list[Twofold]:
    C, B, *square = matrices
    return [C.times(S), B.solved(S), *(M.times(S).solved(S) for M in square)]


def _rounded(matrices: list[Twofold], like: Model) -> Model:
    C, B, A, *N = (M.high for M in matrices)
    B, *Nu, G = np.hsplit(B, like.B.shape[1] * np.arange(1, len(like.Nu) + 2))
    dynamics, additive = Dynamics(A, tuple(N)), None if like.G is None else G
    return replace(like, dynamics=dynamics, B=B, C=C, Nu=tuple(Nu), G=additive)


def _balancing(model: Model, horizon: float | None) -> tuple[Array, Array, bool]:
    """Return a balancing basis, the states' sizes in it, and whether it could be found well."""
    form = SchurForm.of(model.dynamics)
    Z, R = (
        _rough_factor(form, model.B, horizon),
        _rough_factor(form.adjoint, model.output.T, horizon),
    )
    _, values, Yt = la.svd(R.T @ Z, lapack_driver="gesvd")
    sizes = power_of_two(np.sqrt(np.maximum(values, np.sqrt(EPS) * values[0])))
    cancellation = np.linalg.norm(R, 2) * np.linalg.norm(Z, 2) / values[0]
    return Z @ Yt.T / sizes, sizes, cancellation < _AMPLIFICATION


def _rough_factor(form: SchurForm, B: Array, horizon: float | None) -> Array:
    """Return an invertible factor of a matrix that is about the Gramian, or above it."""
    T = _stabilized(form, horizon)

    def factor(*sources: Array) -> Array:
        U = triangular_gramian_factor(T, np.hstack(sources))
        if U is None:
            raise ConvergenceError("The system is too ill-conditioned for a change of basis.")
        return U

    # A source as large as the residual's rounding errors reaches every state.
    B = form.into @ B
    size = norm(factor(B)) or 1.0
    total = term = factor(B, np.sqrt(EPS * norm(T)) * size * np.eye(form.n))
    size, noise = norm(total), [N for N in form.noise if N is not None]
    for _ in range(20 if noise else 0):  # terms of the series that sums to the Gramian
        term = factor(*(N @ term for N in noise))
        term = term * (size / max(norm(term), size))  # the series need not converge
        if norm(la.solve_triangular(total, term)) ** 2 <= form.n:
            break
        total = la.rq(np.hstack([total, term]), mode="economic")[0]
    return form.S @ total


def well_conditioned(
    model: Model, V: Array | None, horizon: float | None = None
) -> tuple[Model, Array | None]:
    """Return a small model without mass matrix in a good basis, and V in that basis."""
    form = SchurForm.of(model.dynamics)
    if not needs_balancing(model, form):
        return model.explicit(), V
    basis = BalancedBasis.of(model, form.scale, horizon)
    return basis.model(model), None if V is None else V @ basis.trial(np.eye(model.n))


def needs_balancing(model: Model, form: SchurForm) -> bool:
    """Tell whether the model is ill-conditioned, unless it has an unstable part that is cut off.

    In another basis, rounding errors would reach that part.
    """
    if not is_ill_conditioned(form):
        return False
    for side in ((model, form), (model.dual(), form.adjoint)):
        with suppress(StochbilinError):
            return stable_part(*side)[0] is None
    return True
