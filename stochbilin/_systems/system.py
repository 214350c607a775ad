"""What both classes offer: signatures, docstrings and the conversion of arguments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from html import escape
from os import PathLike
from types import EllipsisType
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    Literal,
    NoReturn,
    Self,
    TypeAlias,
    TypeVar,
    Unpack,
    get_args,
    overload,
)

import control as ct
from numpy.typing import ArrayLike

from .. import _checks
from .. import _typing as tp
from .._analyses import questions
from .._analyses.solver import Solver
from .._bounds.decomposition import ErrorDecomposition
from .._bounds.directional import in_direction
from .._bounds.error_factor import Comparison
from .._bounds.exponential import with_warning
from .._equations.dense.schur import require_dense_size
from .._equations.matrices import Array, Matrix, is_identity, is_zero, read_only
from .._equations.model import Model
from .._errors import InputError, printable, warn
from .._labels import counted
from .._reduction.balanced import BALANCED
from .._reduction.given_basis import on_basis
from .._reduction.h2_optimal import H2_OPTIMAL
from .._reduction.minimal import minimal
from .._reduction.one_sided import ONE_SIDED
from .._reduction.orders import reduce
from .._reduction.projection import Projection, Step
from .._reduction.ranking import all_values
from .._reduction.realization import stable_realization
from .._reduction.static_gain import matched
from .._signals.signal import Signal
from . import arguments, comparisons, dispatch, forms, frequency, naming, responses
from .operands import Operand

Connectable: TypeAlias = tp.LinearSystem | tp.MatrixLike | ct.TransferFunction
Response = TypeVar("Response")


class System(ct.InputOutputSystem, Generic[Response]):
    """The base of both classes. Matrices never change, so what follows from them is cached."""

    name: str
    ninputs: int
    noutputs: int
    nstates: int

    @property
    def _equation(self) -> str:
        raise NotImplementedError

    def _set_up(self, matrices: Model, name: object = None, **labels: object) -> None:
        self._init_control(None if name is None else naming.checked_name(name))
        self._matrices = matrices  # from here on, __setattr__ checks
        self._projection: Projection | None = None
        for word, count in naming.counts(matrices).items():
            setattr(self, f"n{word}s", count)
            delattr(self, f"{word}_index")  # the default labels are made on first use
            if (given := labels.get(f"{word}s")) is not None:
                setattr(self, f"{word}_index", naming.label_index(word, given, count))

    def _init_control(self, name: str | None) -> None:
        ct.InputOutputSystem.__init__(self, name=name, dt=0)

    @classmethod
    def _assemble(
        cls, model: Model, name: str | None, projection: Projection | None = None, **labels: object
    ) -> Self:
        """Build a system that takes over matrices which are valid already."""
        system = cls.__new__(cls)
        system._set_up(model)
        naming.inherit(system, name, **labels)
        system._projection = projection
        return system

    @classmethod
    def _public_class(cls) -> type[System]:
        """Return the one of our two classes that this class is, or that a user derived it from."""
        return next(kind for kind in cls.__mro__ if System in kind.__bases__)

    def __setattr__(self, key: str, value: object) -> None:
        """Refuse what contradicts the matrices. All of python-control's setters end here."""
        checked = "_matrices" in vars(self)
        super().__setattr__(key, naming.accepted(self, key, value) if checked else value)

    if not TYPE_CHECKING:  # a type checker would accept any misspelt name

        def __getattr__(self, key: str) -> Any:
            """Explain a failure of python-control's, which ends in an attribute that we lack."""
            dispatch.refuse_misuse(self)
            return object.__getattribute__(self, key)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: it for key, it in vars(self).items() if key not in ("_model", "_solver")}
        return state | {"_matrices": self._matrices.matrices}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_matrices"]  # the first release stored an object with these attributes
        matrices = Model.of(**(stored if isinstance(stored, dict) else vars(stored)))
        self.__dict__.update(state, _matrices=matrices)

    @cached_property
    def _model(self) -> Model:
        """The matrices, without a C that is the identity."""
        C = self._matrices.C
        return (
            replace(self._matrices, C=None) if C is not None and is_identity(C) else self._matrices
        )

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._model)

    def _solver_for(
        self,
        solver: tp.SolverName,
        solver_tol: float | None = None,
        gamma: tp.Gamma = None,
        horizon: float | None = None,
        initial_states: tp.MatrixLike | None = None,
    ) -> Solver:
        chosen = arguments.checked_solver(self._solver, solver, solver_tol, horizon, initial_states)
        return self._with_gamma(chosen, gamma)

    def _with_gamma(self, solver: Solver, gamma: tp.Gamma) -> Solver:
        raise NotImplementedError

    def _bound(
        self, solver: Solver, comparison: Comparison, signal: Signal | None, gamma: tp.BoundGamma
    ) -> float:
        raise NotImplementedError

    def _multiplying(self, rom: Model) -> Array | None:
        """Return the inputs that multiply the state, or None if a noise does."""
        raise NotImplementedError

    def _in_class(self, model: Model) -> Model:
        """Return a model without the terms that this class cannot hold."""
        return model

    def _check_verdict(self, loop: bool = False) -> None:
        """Warn if the linear part looks stable, or with `loop` its closed loop, and N undoes it."""
        raise NotImplementedError

    def _drift(self, u: Array) -> Matrix:
        """Return the matrix that moves the mean under a constant input."""
        raise NotImplementedError

    def _response(
        self, timepts: ArrayLike, inputs: tp.Inputs, initial_state: tp.StateLike
    ) -> Response:
        raise NotImplementedError

    def _joined(self, kind: str, runs: dict[int, Response]) -> Response:
        """Return as one the responses to several inputs, by their index."""
        raise NotImplementedError

    def _appended(self, other: object) -> Operand:
        raise NotImplementedError

    def _subsystem(self, key: object) -> Operand:
        raise NotImplementedError

    def _operand(self) -> Operand:
        return Operand(self._matrices, self.input_index, self.output_index, self.state_index)

    def _built(self, result: Operand, name: str | None = None) -> Self:
        same = self.projection and result.model.fingerprint == self._model.fingerprint
        labels = {"inputs": result.inputs, "outputs": result.outputs, "states": result.states}
        return self._assemble(result.model, name, self.projection if same else None, **labels)

    def _channels(self, outputs: object) -> Self:
        """Return the system with some of its outputs, under the same name."""
        return self._built(self._subsystem((outputs, slice(None))), self.name)

    def _reduced(self, model: Model, step: Step) -> Self:
        projection = Projection((*(self.projection._steps if self.projection else ()), step))
        labels = naming.given_labels(self) | {"states": naming.kept_states(self, step)}
        return self._assemble(model, naming.given_name(self), projection, **labels)

    def _one_or_list(self, order: object, found: list[tuple[Model, Step]]) -> Self | list[Self]:
        roms = [self._reduced(model, step) for model, step in found]
        return roms if arguments.is_list(order) else roms[0]

    def update_names(self, **kwargs: tp.Labels) -> None:
        """Change the name and the labels: all that are given, or none if one is refused.

        Parameters
        ----------
        **kwargs
            `name`, `inputs`, `outputs`, `states` and their prefixes, as in python-control.

        Examples
        --------
        >>> plant = sb.StochasticLTI(-1, 1, N=0.5)
        >>> plant.update_names(name="plant", inputs="force")
        >>> plant.name, plant.input_labels
        ('plant', ['force'])
        """
        if kwargs.get("name") is None:
            kwargs.pop("name", None)
        trial = copy(self)
        try:
            ct.InputOutputSystem.update_names(trial, **kwargs)
        except ValueError as error:
            raise InputError(*error.args) from None
        self.__dict__.update(vars(trial), _matrices=self._matrices)

    input_index = naming.default_index("input")
    output_index = naming.default_index("output")
    state_index = naming.default_index("state")

    @property
    def A(self) -> tp.Stored:
        """The drift matrix. Like all matrices of a system it is read-only, and CSR if sparse.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, N=0.5).A
        array([[-1.]])
        """
        return read_only(self._matrices.dynamics.A)

    @property
    def B(self) -> tp.Stored:
        """The input matrix.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, N=0.5).B
        array([[2.]])
        """
        return read_only(self._matrices.B)

    @property
    def C(self) -> tp.Stored:
        """The output matrix: a sparse identity if the output is the state.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, 3, N=0.5).C
        array([[3.]])
        """
        return read_only(self._matrices.output)

    @property
    def D(self) -> tp.Stored:
        """The feedthrough matrix.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, 3, 4, N=0.5).D
        array([[4.]])
        """
        dispatch.warn_of_loss(self)
        return read_only(self._matrices.D)

    @property
    def E(self) -> tp.Stored | None:
        """The mass matrix, or None.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, N=0.5, E=3).E
        array([[3.]])
        """
        return None if (E := self._matrices.dynamics.E) is None else read_only(E)

    @property
    def N(self) -> tuple[tp.Stored, ...]:
        """The matrices that multiply the state: one for each noise, or for each input.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, N=0.5).N
        (array([[0.5]]),)
        """
        return tuple(map(read_only, self._matrices.matrices["N"]))

    @property
    def projection(self) -> Projection | None:
        """The bases of a reduced model, or None.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(4).projection
        <Projection: 25 states to 4>
        """
        return self._projection

    @classmethod
    def from_statespace(
        cls, ss: tp.LinearSystem, N: tp.Couplings | EllipsisType = ..., **kw: Any
    ) -> Self:
        """Add the matrices N to a continuous-time `control.StateSpace`, keeping its labels.

        Parameters
        ----------
        ss : control.StateSpace
            The linear part.
        N : array_like or sequence
            The n×n matrices that multiply the state: one for each noise, or for each input of a
            bilinear system. None in a list stands for a zero matrix, and ``[]`` for none at all.
        **kw
            Further arguments of the constructor, such as `G` or `Nu`.

        Examples
        --------
        >>> ss = ct.ss(-1, 1, 2, 0, inputs="force", name="mass")
        >>> sb.StochasticLTI.from_statespace(ss, N=0.5).input_labels
        ['force']
        """
        if not isinstance(ss, ct.StateSpace):
            raise InputError(
                f"ss must be a control.StateSpace, since N refers to its states, not a "
                f"{type(ss).__name__}."
            )
        arguments.require_continuous("ss", ss)
        inherited = {
            "name": naming.given_name(ss),
            "inputs": ss.input_labels,
            "outputs": ss.output_labels,
            "states": ss.state_labels,
        }
        noise = {} if N is ... else {"N": N}
        return cls(ss.A, ss.B, ss.C, ss.D, **(inherited | noise | kw))

    @classmethod
    def from_second_order(
        cls,
        M: tp.MatrixLike,
        D: tp.MatrixLike | None,
        K: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None = None,
        *,
        Cv: tp.MatrixLike | None = None,
        NK: tp.Couplings = None,
        ND: tp.Couplings = None,
        **kw: Any,
    ) -> Self:
        """Return the first-order form of M q'' + D q' + K q = B u, with the state [q; q'].

        The output is y = C q + Cv q'. The result has the mass matrix diag(I, M), and is sparse if
        M, D or K is. Positions that have neither mass nor damping are eliminated, so that the
        result then has fewer states.

        Parameters
        ----------
        M, D, K : array_like or sparse
            The mass, damping and stiffness matrices, n×n for n positions. D may be None for no
            damping.
        B : array_like or sparse
            The forces of the inputs, with one row for each position.
        C, Cv : array_like or sparse, optional
            The output matrices of the positions and of the velocities. If both are left out, the
            outputs are the positions.
        NK, ND : array_like or sequence, optional
            Matrices n×n that make the stiffness K + Σ NKᵢξᵢ and the damping D + Σ NDᵢξᵢ, with None
            for a zero matrix. In a stochastic system ξᵢ is a white noise in Itô's sense, and in a
            bilinear one it is input i.
        **kw
            `name`, and the labels `inputs`, `outputs` and `states` (2n of them). A stochastic
            system also takes `covariance` and the random forces `G` and `Nu`, which have one row
            for each position. In place of NK and ND, `N` gives matrices 2n×2n for the whole state.

        Returns
        -------
        system
            Of the class on which the method is called.

        Raises
        ------
        InputError
            If the shapes do not fit, or if M is singular in a way that cannot be eliminated, as
            with a rigid constraint or with noise on a position without mass.

        Examples
        --------
        Two masses whose springs jitter, pushed at the first and measured at the second:

        >>> M, K = np.diag([1, 2]), np.array([[2, -1], [-1, 1]])
        >>> plant = sb.StochasticLTI.from_second_order(M, 0.1 * K, K, [1, 0], [0, 1], NK=0.1 * K)
        >>> plant
        <StochasticLTI sys[...]: 4 states, 1 input, 1 output, 1 noise>
        >>> plant.is_mean_square_stable()
        True
        """
        return forms.second_order(cls, M, D, K, B, C, Cv, NK, ND, kw)

    @classmethod
    def from_descriptor(
        cls,
        E: tp.MatrixLike,
        A: tp.MatrixLike,
        B: tp.MatrixLike,
        C: tp.MatrixLike | None,
        D: tp.MatrixLike | None = None,
        *,
        N: tp.Couplings | EllipsisType = ...,
        **kw: Any,
    ) -> Self:
        """Return a system with a singular E of index 1, without its algebraic variables.

        A singular E in E x' = A x + B u leaves some equations without a derivative. The index is 1
        if these algebraic equations determine the variables that have no derivative. Those
        variables are substituted exactly, which may add a feedthrough D and, where noise multiplies
        them, an input-dependent noise Nu.

        Parameters
        ----------
        E, A : array_like or sparse
            Square matrices of one size. E need not have zero rows or columns, and may be
            invertible.
        B : array_like or sparse
            The input matrix.
        C : array_like, sparse or None
            The output matrix. With None the outputs are all variables, the eliminated ones too.
        D : array_like or sparse, optional
            The feedthrough matrix.
        N : array_like or sequence
            The matrices that multiply the state, of A's shape: one for each noise or, in a bilinear
            system, for each input, with None for a zero matrix. ``[]`` gives a linear system. It
            may be left out only beside `Nu` or `G`.
        **kw
            `name`, and the labels `inputs`, `outputs` and `states` (one for each column of A). A
            stochastic system also takes `Nu`, `G` and `covariance`.

        Returns
        -------
        system
            Of the class on which the method is called. Its ``state_labels`` name the variables that
            remain. A label that ends in "+" marks that variable plus multiples of eliminated ones.

        Raises
        ------
        InputError
            If the index is higher than 1, if sE − A is singular for every s, if N, Nu or G acts in
            an algebraic equation, if a bilinear system would gain a term in u², or if the result
            would be dense with more than 5000 states. The message names a remedy.

        Examples
        --------
        A current flows into a node without a capacitor, and on to a node that has one:

        >>> E, A, N = np.diag([0, 1]), [[-1, 1], [1, -2]], np.diag([0, 0.3])
        >>> plant = sb.StochasticLTI.from_descriptor(E, A, [1, 0], [1, 0], N=N, states=["v1", "v2"])
        >>> plant.state_labels, plant.A, plant.D
        (['v2'], array([[-1.]]), array([[1.]]))
        """
        return forms.descriptor(cls, E, A, B, C, D, kw if N is ... else kw | {"N": N})

    def to_statespace(self) -> ct.StateSpace:
        """Return the linear part (E⁻¹A, E⁻¹B, C, D), with the same labels.

        For a stochastic system that is the dynamics of the mean. N, Nu and G are left out, so
        what python-control computes from the result ignores them. It takes up to 5000 states.

        Examples
        --------
        >>> print(sb.StochasticLTI(-2, 1, N=0.5).to_statespace().poles())
        [-2.+0.j]
        """
        require_dense_size(self.nstates, "to_statespace", "Reduce the system first.")
        ss = arguments.statespace(self._model)
        ss.name = naming.given_name(self) or ss.name
        return naming.labelled_like(ss, self)

    def to_ss(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, since a `control.StateSpace` cannot hold N or noise. See `to_statespace`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).to_ss()
        Traceback (most recent call last):
        stochbilin.InputError: to_ss would lose ... call to_statespace().
        """
        dispatch.refuse_conversion(self, "to_ss", "to_statespace()")

    def to_tf(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, since a transfer function cannot hold N or noise. See `to_statespace`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).to_tf()
        Traceback (most recent call last):
        stochbilin.InputError: to_tf would lose ... call to_statespace().to_tf().
        """
        dispatch.refuse_conversion(self, "to_tf", "to_statespace().to_tf()")

    def sample(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, since a sampled linear system cannot hold N or noise. See `to_statespace`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).sample(0.1)
        Traceback (most recent call last):
        stochbilin.InputError: sample would lose ... call to_statespace().sample(Ts).
        """
        dispatch.refuse_conversion(self, "sample", "to_statespace().sample(Ts)")

    def __getitem__(self, key: tuple[tp.Selection, tp.Selection]) -> Self:
        """Return ``system[outputs, inputs]``, each chosen by index, label, slice or list.

        The other inputs are held at zero. All noise stays, and a bilinear input keeps its N.

        Parameters
        ----------
        key : tuple
            The outputs and the inputs to keep.

        Examples
        --------
        >>> sb.models.stochastic_heat(5)[[0, "y[7]"], :].output_labels
        ['y[0]', 'y[7]']
        """
        name = naming.given_name(self) and naming.derived_name(self, "indexed")
        return self._built(self._subsystem(key), name)

    def append(self, other: Connectable) -> Self:
        """Return this system and another side by side, with the inputs and outputs of both.

        Parameters
        ----------
        other : float, matrix, StateSpace, TransferFunction or system of this class
            Its signals and states come second. Two stochastic systems share their noise: see
            `independent`. In bilinear ones, each input keeps its N.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).append(ct.tf(1, [1, 2]))
        <StochasticLTI sys[...]: 2 states, 2 inputs, 2 outputs, 1 noise>
        """
        return self._built(self._appended(other))

    def minreal(self, tol: float | None = None) -> Self:
        """Remove the states that neither input nor noise reaches, and those that no output sees.

        Paths through N count, so the response from the zero state is unchanged, with its noise.
        The system need not be stable. Above 2000 states only those go that the sparsity pattern
        cuts off, with a warning.

        Parameters
        ----------
        tol : float, optional
            A coupling below this part of its matrix counts as zero. The default, also for 0, is
            the level of rounding errors.

        Returns
        -------
        system
            Of this class, perhaps without states, and with a ``projection``.

        Examples
        --------
        >>> A, B, C = np.diag([-1, -2]), [1, 0], [1, 1]
        >>> sb.StochasticLTI(A, B, C, N=0.5 * np.eye(2)).minreal().nstates
        1
        >>> sb.StochasticLTI(A, B, C, N=[[0, 0], [1, 0]]).minreal().nstates
        2
        """
        return self._reduced(*minimal(self._model, tol))

    def poles(self) -> tp.Complexes:
        """Return the poles of the linear part, the eigenvalues of E⁻¹A, for up to 5000 states.

        They leave out N, so they do not show stability: `is_mean_square_stable` does.

        Warns
        -----
        UserWarning
            If the linear part is stable, but the system is not mean-square stable.

        Examples
        --------
        >>> sb.StochasticLTI(-2, 1, N=0.5).poles()
        array([-2.+0.j])
        """
        return frequency.poles(self)

    def zeros(self) -> tp.Complexes:
        """Return the invariant zeros of the linear part, without N, for up to 5000 states.

        Examples
        --------
        >>> sb.StochasticLTI(-2, 1, 1, 1, N=0.5).zeros().round(9)
        array([-3.+0.j])
        """
        return frequency.zeros(self)

    def damp(self) -> tuple[tp.Floats, tp.Floats, tp.Complexes]:
        """Return the natural frequencies, damping ratios and poles of the linear part.

        They leave out N, and are limited to 5000 states.

        Returns
        -------
        frequencies, ratios, poles : ndarray
            One entry for each pole. The frequencies are in rad/time.

        Warns
        -----
        UserWarning
            If the linear part is stable, but the system is not mean-square stable.

        Examples
        --------
        >>> frequencies, ratios, _ = sb.StochasticLTI([[0, 1], [-4, -1]], [0, 1], G=[0, 1]).damp()
        >>> frequencies, ratios
        (array([2., 2.]), array([0.25, 0.25]))
        """
        return frequency.damping(self.poles())

    def __call__(
        self, x: ArrayLike, squeeze: bool | None = None, warn_infinite: bool = True
    ) -> Any:
        """Evaluate the linear part's transfer function C(xE − A)⁻¹B + D, which leaves out N.

        Each point takes one factorization, which is sparse if the system is.

        Parameters
        ----------
        x : complex or array_like
            One point or a list of them.
        squeeze : bool, optional
            True drops all axes of length 1, and False none. By default only a system with one
            input and one output drops those two.
        warn_infinite : bool
            Warn if a point is a pole.

        Returns
        -------
        complex or ndarray
            The gains, (noutputs, ninputs, len(x)), without the last axis for a single point.

        Examples
        --------
        >>> print(sb.StochasticLTI(-1, 1, N=0.5)(1j))
        (0.5-0.5j)
        """
        return frequency.evaluated(self, x, squeeze, warn_infinite)

    def dcgain(self, warn_infinite: bool = False) -> float | tp.Floats:
        """Return the static gain D − CA⁻¹B of the linear part, at any size.

        It is the gain of a stochastic system's mean, and of a bilinear system for small inputs.

        Parameters
        ----------
        warn_infinite : bool
            Warn if a channel integrates.

        Returns
        -------
        float or ndarray
            A number for one input and one output, otherwise (noutputs, ninputs). If A is singular,
            a channel that integrates has inf, and each other one its limit.

        Examples
        --------
        >>> print(sb.StochasticLTI(-2, 1, N=0.5).dcgain())
        0.5
        """
        return frequency.evaluated(self, 0, None, warn_infinite).real

    def bandwidth(self, dbdrop: float = -3) -> float:
        """Return the first frequency at which the linear part's gain has dropped, in rad/time.

        It leaves out N, and takes one input and one output. Above 1000 states the search may
        step over a narrow notch.

        Parameters
        ----------
        dbdrop : float
            The drop from the static gain in decibels, which is negative.

        Returns
        -------
        float
            inf if the gain never drops so far, and NaN if the static gain is infinite.

        Examples
        --------
        >>> round(sb.StochasticLTI(-2, 1, N=0.5).bandwidth(), 3)
        1.995
        """
        return frequency.bandwidth(self, dbdrop)

    def frequency_response(
        self, omega: ArrayLike | None = None, squeeze: bool | None = None
    ) -> ct.FrequencyResponseData:
        """Return the frequency response of the linear part, which leaves out N, at any size.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies in rad/time. By default they reach a decade beyond the poles and zeros,
            and include sharp resonances. Above 1000 states there are 20 in a decade, and only the
            slowest resonances are sought.
        squeeze : bool, optional
            True drops all axes of length 1 from the magnitude and phase, and False none. By
            default only a system with one input and one output drops those two.

        Returns
        -------
        control.FrequencyResponseData
            With ``magnitude``, ``phase``, ``omega`` and ``plot()``.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).frequency_response([0, 1]).magnitude.round(4).tolist()
        [1.0, 0.7071]
        """
        return frequency.response(self, omega, squeeze)

    def bode_plot(
        self,
        omega: ArrayLike | None = None,
        *fmt: str,
        outputs: tp.Selection | None = None,
        **options: object,
    ) -> ct.ControlPlot:
        """Draw the Bode plot of the linear part, which leaves out N, at any size.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies in rad/time, or a list of the lowest and the highest. By default they
            reach a decade beyond the poles and zeros.
        *fmt : str
            A Matplotlib format, such as "r--".
        outputs : int, str, slice or list, optional
            The outputs to show, by index or label. Of more than four outputs or inputs, the
            default is the largest, skipping any that look alike.
        **options
            Those of `control.bode_plot`, such as `dB`, `Hz`, `omega_limits` and `ax`.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).bode_plot(outputs=0, dB=True).axes.shape
        (2, 1)
        """
        return frequency.bode_plot(self, omega, fmt, outputs, options)

    def nyquist_plot(self, omega: ArrayLike | None = None, **options: object) -> ct.ControlPlot:
        """Draw the Nyquist curve of the linear part, for one input and one output, at any size.

        It leaves out N, so it does not show that a loop is mean-square stable.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies in rad/time, or a list of the lowest and the highest. The default
            contour passes right of poles on the imaginary axis, and is refined near −1.
        **options
            Those of `control.nyquist_plot` that concern the drawing, such as `unit_circle` and
            `ax`; and `omega_limits` and `omega_num`.

        Warns
        -----
        UserWarning
            If the linear part is stable but the system is not mean-square stable; and likewise
            for a stochastic system's loop under unit feedback.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).nyquist_plot().axes[0, 0].get_xlabel()
        'Real axis'
        """
        return frequency.nyquist_plot(self, omega, options)

    def forced_response(
        self,
        timepts: ArrayLike | None = None,
        inputs: tp.Inputs = 0,
        initial_state: tp.StateLike = 0,
        **short: Unpack[tp.ForcedNames],
    ) -> Response:
        """Return the response to an input, with N and all noise.

        Parameters
        ----------
        timepts : array_like
            Increasing times, which may be uneven.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            The state at the first time.
        **short
            python-control's short names: `T`, `U` and `X0`.

        Returns
        -------
        Moments or control.TimeResponseData
            For a stochastic system, the mean and standard deviation. For a bilinear one, the
            response itself.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=0.5).forced_response([0, 1, 2], np.sin)
        <Moments: 1 output at 3 times>
        """
        given = responses.named(short, timepts=timepts, inputs=inputs, initial_state=initial_state)
        return self._response(**given)

    def step_response(
        self,
        timepts: ArrayLike | None = None,
        initial_state: tp.StateLike = 0,
        input_indices: tp.Selection | None = None,
        output_indices: tp.Selection | None = None,
        timepts_num: int | None = None,
        **short: Unpack[tp.StepNames],
    ) -> Response:
        """Return the response to a unit step in each input, with N and all noise.

        Parameters
        ----------
        timepts : array_like or float, optional
            Increasing times, or the last one. By default they last until the transient of the
            mean has died out, or for 50 periods of an oscillation.
        initial_state : float or array_like
            The state at the first time.
        input_indices : int, str, slice or list, optional
            The inputs to excite, one after the other, by index or label. The default is all.
        output_indices : int, str, slice or list, optional
            The outputs to return. The default is all.
        timepts_num : int, optional
            The number of times, unless `timepts` lists them.
        **short
            python-control's short names: `T`, `X0`, `input`, `output` and `T_num`.

        Returns
        -------
        Moments or control.TimeResponseData
            For a stochastic system, the mean and standard deviation. For a bilinear one, the
            response itself. With several inputs that has a trace for each, and `Moments` a row for
            each output and input: ``mean.reshape(noutputs, ninputs, -1)`` sorts them.

        Examples
        --------
        >>> step = sb.StochasticLTI(-1, 1, N=1).step_response()
        >>> step.mean[:, -1].round(1), step.std[:, -1].round(1)
        (array([1.]), array([1.]))
        """
        given = responses.named(
            short,
            timepts=timepts,
            initial_state=initial_state,
            input_indices=input_indices,
            output_indices=output_indices,
            timepts_num=timepts_num,
        )
        return responses.step(self, **given)

    def impulse_response(
        self,
        timepts: ArrayLike | None = None,
        input_indices: tp.Selection | None = None,
        output_indices: tp.Selection | None = None,
        timepts_num: int | None = None,
        **short: Unpack[tp.ImpulseNames],
    ) -> Response:
        """Return the free response from each column of E⁻¹B, with all noise.

        For a bilinear system that is the response to a small impulse, per unit of its area: N acts
        only during the impulse. The impulse that D passes on is left out, with a warning.

        Parameters
        ----------
        timepts : array_like or float, optional
            Increasing times, or the last one. By default they last until the transient of the
            mean has died out, or for 50 periods of an oscillation.
        input_indices : int, str, slice or list, optional
            The inputs to excite, one after the other, by index or label. The default is all.
        output_indices : int, str, slice or list, optional
            The outputs to return. The default is all.
        timepts_num : int, optional
            The number of times, unless `timepts` lists them.
        **short
            python-control's short names: `T`, `input`, `output` and `T_num`.

        Returns
        -------
        Moments or control.TimeResponseData
            For a stochastic system, the mean and standard deviation. For a bilinear one, the
            response itself. With several inputs that has a trace for each, and `Moments` a row for
            each output and input: ``mean.reshape(noutputs, ninputs, -1)`` sorts them.

        Raises
        ------
        InputError
            If the input acts through Nu, which would make the variance infinite.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 2, N=0.5).impulse_response([0, 1]).mean.round(4)
        array([[2.    , 0.7358]])
        """
        given = responses.named(
            short,
            timepts=timepts,
            input_indices=input_indices,
            output_indices=output_indices,
            timepts_num=timepts_num,
        )
        return responses.impulse(self, **given)

    def initial_response(
        self,
        timepts: ArrayLike | None = None,
        initial_state: tp.StateLike = 0,
        output_indices: tp.Selection | None = None,
        timepts_num: int | None = None,
        **short: Unpack[tp.InitialNames],
    ) -> Response:
        """Return the response from a state without input, with all noise.

        Parameters
        ----------
        timepts : array_like or float, optional
            Increasing times, or the last one. By default they last until the transient of the
            mean has died out, or for 50 periods of an oscillation.
        initial_state : float or array_like
            The state at the first time.
        output_indices : int, str, slice or list, optional
            The outputs to return. The default is all.
        timepts_num : int, optional
            The number of times, unless `timepts` lists them.
        **short
            python-control's short names: `T`, `X0`, `output` and `T_num`.

        Returns
        -------
        Moments or control.TimeResponseData
            For a stochastic system, the mean and standard deviation. For a bilinear one, the
            response itself.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=1).initial_response([0, 1], X0=1).std.round(4)
        array([[0.    , 0.4822]])
        """
        given = responses.named(
            short,
            timepts=timepts,
            initial_state=initial_state,
            output_indices=output_indices,
            timepts_num=timepts_num,
        )
        return responses.initial(self, **given)

    def _sizes(self) -> list[str]:
        counts = {"state": self.nstates, "input": self.ninputs, "output": self.noutputs}
        return [counted(count, word) for word, count in counts.items()]

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__} {self.name:.60}: {', '.join(self._sizes())}>")

    def __str__(self) -> str:
        return printable("\n".join(naming.description(self)))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"

    _repr_markdown_ = _repr_html_

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        N: tp.Couplings = None,
        names: Mapping[str, str | Sequence[str | None] | None] | None = None,
    ) -> Self:
        """Read a system from a MAT-file (v4 to v7.3), an .npz archive or a Matrix Market set.

        The file needs A and B, and may have C, D, E and N, at its top level or in one struct.
        N is a cell, a stack, blocks side by side, or N1, N2, … Nothing is executed or unpickled.

        A file with M and K and no A is read as M q'' + D q' + K q = B u, with the state [q; q'].
        If E is singular and the index is 1, the algebraic variables are eliminated, so the system
        has fewer states than A has rows. The noise terms G and Nu are read only if `save` wrote
        them or `names` asks for them, since other files use these names for other things.

        Parameters
        ----------
        path : str or path-like
            The file. For Matrix Market: a folder, the stem of a set, or one of its files.
        N : array_like or sequence, optional
            Matrices to use in place of the file's N: one for each noise or, in a bilinear system,
            for each input, with None for a zero matrix. ``[]`` means that there are none.
        names : dict, optional
            The variables to use, as in ``{"A": "Af"}`` or ``{"A": "plant.A"}``. The keys are "A"
            to "E", "N" and "dt"; for a stochastic system "Nu", "G" and "covariance"; and for a
            second-order model "M", "K", "Cv", "NK" and "ND", with "D" for the damping. The keys
            that begin with N, and "G", also take a list, with a name or None for each noise. None
            alone ignores a variable.

        Returns
        -------
        system
            Of the class on which the method is called. If `save` wrote the file, the system has
            its name, labels and projection again.

        Raises
        ------
        StochbilinError
            If the file is damaged, ambiguous, too large, in discrete time, of an index above 1, or
            saved by the other class or in a later format version. For a missing file it is also a
            `FileNotFoundError`.

        Warns
        -----
        UserWarning
            If the file has no N and none is passed, or no E but an unused M or mass that fits.

        Examples
        --------
        >>> np.savez("model.npz", Af=-np.eye(2), B=[1, 0], N1=np.eye(2))
        >>> sb.StochasticLTI.load("model.npz", names={"A": "Af"})
        <StochasticLTI sys[...]: 2 states, 1 input, 2 outputs, 1 noise>
        >>> np.savez("frame.npz", M=np.eye(2), D=0.1 * np.eye(2), K=np.diag([1, 4]), B=[1, 1])
        >>> sb.StochasticLTI.load("frame.npz", N=[])
        <StochasticLTI sys[...]: 4 states, 1 input, 2 outputs, 0 noises>
        """
        from . import files  # not before the first use

        return files.load(cls, path, N, names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the system so that `load` restores it exactly, with its labels and projection.

        An existing file is replaced only once the new one is complete. The file has format version
        1, which every release reads, unless it needs version 2: for the noise terms Nu and G, or
        for a "." in the name or in the label of an input or output.

        Parameters
        ----------
        path : str or path-like
            It ends in ``.npz`` for a NumPy archive, or in ``.mat`` for plain MATLAB variables with
            N and Nu as cells.

        Raises
        ------
        StochbilinError
            For another suffix, or for a variable of over 2 GiB in a ``.mat`` file. If the file
            cannot be written, it is also an `OSError`.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(4).save("rom.mat")
        >>> sb.StochasticLTI.load("rom.mat").projection
        <Projection: 25 states to 4>
        """
        from . import files

        files.save(self, path)

    def is_mean_square_stable(
        self, *, solver: tp.SolverName = "auto", gamma: tp.Gamma = None
    ) -> bool:
        """Tell whether E‖x‖² tends to zero from every initial state when there is no input.

        Parameters
        ----------
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.

        Raises
        ------
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=1.4).is_mean_square_stable()
        True
        >>> sb.StochasticLTI(-1, 1, N=1.5).is_mean_square_stable()
        False
        """
        return self._solver_for(solver, gamma=gamma).run(questions.is_stable)

    def spectral_abscissa(self, *, solver: tp.SolverName = "auto", gamma: tp.Gamma = None) -> float:
        """Return the rate at which E‖x‖² grows: negative if the system is stable.

        It is the rightmost eigenvalue of X ↦ AX + XAᵀ + Σ NᵢXNᵢᵀ. A rate that is zero to rounding
        is returned as 0, and a system without states has the rate −inf.

        Parameters
        ----------
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.

        Raises
        ------
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.5).spectral_abscissa(), 9)
        0.25
        """
        return self._solver_for(solver, gamma=gamma).run(questions.abscissa)

    def gramian(
        self,
        type: Literal["c", "o", "cf", "of"] = "c",
        *,
        horizon: float | None = None,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> tp.Floats:
        """Return the reachability or the observability Gramian, or a factor of it.

        They solve AP + PAᵀ + Σ NᵢPNᵢᵀ + BBᵀ = 0 and AᵀQ + QA + Σ NᵢᵀQNᵢ + CᵀC = 0, with a mass
        matrix for (E⁻¹A, E⁻¹B, E⁻¹Nᵢ). The columns of `Nu` and `G` join those of B. P also exists
        if only unreachable states are not stable, and Q if only unobservable ones are not. Each is
        computed once, and kept for all methods.

        Parameters
        ----------
        type : {"c", "o", "cf", "of"}
            P or Q; with "f", a factor R (k×n) such that the Gramian is RᵀR.
        horizon : float, optional
            Integrate over [0, horizon] only. The system then need not be stable.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is
            1. "auto" is 1 if that is safely above `critical_gamma`, and otherwise 1.5 times it.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The relative Frobenius residual to reach. The default is 1e-12 (dense) or 1e-10
            (low-rank), or the level of rounding errors where that is higher. With `horizon` it is
            the Gramian's estimated relative error, and the low-rank default is 1e-5.

        Returns
        -------
        ndarray
            A copy, which the caller may change.

        Raises
        ------
        NotStableError
            If the Gramian does not exist.
        ConvergenceError
            If the solver misses `solver_tol`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=1).gramian()
        array([[1.]])
        """
        _checks.choice("type", type, ("c", "o", "cf", "of"))
        return self._solver_for(solver, solver_tol, gamma, horizon).run(questions.gramian, type)

    def gramian_eigenvalues(
        self,
        *,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> tp.Floats:
        """Return the eigenvalues of the reachability Gramian, which `reduce_os` ranks states by.

        Parameters
        ----------
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        ndarray
            In descending order. The dense solver returns one for each state, with zeros for those
            below rounding, and the low-rank solver those that its tolerance resolves.

        Examples
        --------
        >>> sb.StochasticLTI([[0, -10], [1, -10]], [0, 10], N=[]).gramian_eigenvalues()
        array([50.,  5.])
        """
        return self._solver_for(solver, solver_tol, gamma).run(all_values, ONE_SIDED)

    def hankel_singular_values(
        self,
        *,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> tp.Floats:
        """Return √eig(PQ) of the two Gramians, which `reduce_bt` ranks states by.

        Parameters
        ----------
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        ndarray
            In descending order. The dense solver returns one for each state, with zeros for those
            below rounding, and the low-rank solver those that its tolerance resolves.

        Examples
        --------
        >>> sb.models.stochastic_heat(20).hankel_singular_values()[:3].round(4)
        array([0.1681, 0.0745, 0.0339])
        """
        return self._solver_for(solver, solver_tol, gamma).run(all_values, BALANCED)

    def h2_norm(
        self,
        *,
        horizon: float | None = None,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> float:
        """Return the H2 norm √tr(CPCᵀ). If D is not zero, it warns that D is left out.

        P is the reachability Gramian. The norm is the root mean square of the output in the long
        run, if each input is a white noise of unit intensity. `Nu` and `G` count as further inputs,
        so ``(plant * 0).h2_norm()`` is what the additive noise alone causes.

        A norm below about 1e-7·‖C‖·√‖P‖ is lost in the rounding errors of P. For the distance
        between two close systems use `error_bound`, which does not cancel.

        A bilinear system's norm has B/γ in it, so compare γ times the norm with `error_bound`.

        Parameters
        ----------
        horizon : float, optional
            Count the response on [0, horizon] only. The system then need not be stable.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.4).h2_norm(), 9)
        5.0
        """
        value = self._solver_for(solver, solver_tol, gamma, horizon).run(questions.h2_norm)
        if not is_zero(self.D):
            warn("h2_norm leaves out D. With D, which is not zero, the H2 norm is infinite.")
        return value

    @overload
    def reduce_os(
        self, order: tp.Order | None = ..., **options: Unpack[tp.ReductionOptions]
    ) -> Self: ...
    @overload
    def reduce_os(
        self, order: Iterable[tp.Order], **options: Unpack[tp.ReductionOptions]
    ) -> list[Self]: ...
    def reduce_os(
        self,
        order: tp.Order | Iterable[tp.Order] | None = None,
        *,
        tol: float | None = None,
        horizon: float | None = None,
        initial_states: tp.MatrixLike | None = None,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> Self | list[Self]:
        """Reduce by one-sided Galerkin projection onto the directions that are excited most.

        Those are the leading eigenvectors of the reachability Gramian P, so the model approximates
        the whole state. It needs no observability Gramian, so it scales to the largest models. The
        result is mean-square stable, though perhaps only marginally.

        Parameters
        ----------
        order : int or list of int
            The number of states. If fewer can be reached, it warns and returns that many.
        tol : float
            In place of `order`: take the smallest order with ``error_bound(rom) <= tol``.
        horizon : float, optional
            Reduce for [0, horizon] only. The system need not be stable, and the result may not be.
        initial_states : array_like, optional
            States (n×k) from which the model should also be accurate.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        system or list of systems
            Of this class, with the same inputs and outputs, and with a ``projection``.

        Raises
        ------
        NotStableError
            If P does not exist.
        ConvergenceError
            If no order reaches `tol`.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(10)
        >>> [rom.nstates for rom in plant.reduce_os([5, 10])]
        [5, 10]
        >>> plant.error_bound(plant.reduce_os(tol=0.01)) <= 0.01
        True
        """
        orders = arguments.orders(order, tol)
        chosen = self._solver_for(solver, solver_tol, gamma, horizon, initial_states)
        return self._one_or_list(order, reduce(ONE_SIDED, chosen, orders, tol))

    @overload
    def reduce_bt(
        self, order: tp.Order | None = ..., **options: Unpack[tp.BalancingOptions]
    ) -> Self: ...
    @overload
    def reduce_bt(
        self, order: Iterable[tp.Order], **options: Unpack[tp.BalancingOptions]
    ) -> list[Self]: ...
    def reduce_bt(
        self,
        order: tp.Order | Iterable[tp.Order] | None = None,
        *,
        tol: float | None = None,
        method: tp.Balancing = "truncate",
        horizon: float | None = None,
        initial_states: tp.MatrixLike | None = None,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> Self | list[Self]:
        """Reduce by balanced truncation, which keeps what is both easy to reach and to observe.

        With few outputs it needs far fewer states than `reduce_os`. A sparse model of over 5000
        states may have up to 200 outputs. The input and additive noise count equally, in any units.

        Parameters
        ----------
        order : int or list of int
            The number of states. If fewer can be reached and seen, it warns and returns that many.
        tol : float
            In place of `order`: take the smallest order with ``error_bound(rom) <= tol``.
        method : {"truncate", "matchdc"}
            "matchdc" keeps the static gain of the mean, as in `control.balred`: it holds the other
            states at their steady values. The model gains a D, and a stochastic one an Nu, so its
            bound is `error_envelope`, and `tol` is refused. A bilinear system's gain is exact only
            for small inputs.
        horizon : float, optional
            Reduce for [0, horizon] only. The system need not be stable, and the result may not be.
        initial_states : array_like, optional
            States (n×k) from which the model should also be accurate.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        system or list of systems
            Of this class, with the same inputs, outputs and noises, and with a ``projection``.

        Raises
        ------
        NotStableError
            If the system is not mean-square stable, and there is no `horizon`.
        ConvergenceError
            If no order reaches `tol`.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(20)
        >>> print(f"{plant.error_bound(plant.reduce_bt(25)):.3e}")
        5.632e-03
        """
        orders = arguments.orders(order, tol)
        chosen = self._solver_for(solver, solver_tol, gamma, horizon, initial_states)
        if _checks.choice("method", method, get_args(tp.Balancing)) == "truncate":
            return self._one_or_list(order, reduce(BALANCED, chosen, orders, tol))
        if tol is not None:
            raise InputError(
                "method='matchdc' changes D, so error_bound does not apply and tol has no meaning. "
                "Pass an order, and judge the model with error_envelope."
            )
        return self._one_or_list(order, matched(chosen, orders, self._in_class))

    @overload
    def reduce_h2(self, order: tp.Order, **options: Unpack[tp.SolverOptions]) -> Self: ...
    @overload
    def reduce_h2(
        self, order: Iterable[tp.Order], **options: Unpack[tp.SolverOptions]
    ) -> list[Self]: ...
    def reduce_h2(
        self,
        order: tp.Order | Iterable[tp.Order],
        *,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> Self | list[Self]:
        """Improve on balanced truncation, by iterating towards a minimum of the error bound.

        The result is stable, and its bound is never above that of `reduce_bt`. If the iteration
        does not settle, it warns and returns the best model that it met. Additive noise is weighted
        to count as much as the input, so with `G` it is the weighted bound that is made small.

        Parameters
        ----------
        order : int or list of int
            The number of states. If fewer can be reached and seen, it warns and returns that many.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        system or list of systems
            Of this class, with the same inputs, outputs and noises, and with a ``projection``.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> plant.error_bound(plant.reduce_h2(2)) < plant.error_bound(plant.reduce_bt(2))
        True
        """
        orders, chosen = arguments.listed_orders(order), self._solver_for(solver, solver_tol, gamma)
        return self._one_or_list(order, reduce(H2_OPTIMAL, chosen, orders, None))

    def project(self, V: tp.MatrixLike, W: tp.MatrixLike | None = None) -> Self:
        """Return the model on a basis of your own, such as vibration modes or snapshots.

        The state is x ≈ V x̂, and the model is (WᵀE⁻¹AV, WᵀE⁻¹B, CV, WᵀE⁻¹NᵢV), after W has been
        rescaled so that WᵀV = I. Nothing ensures that it is stable. Bounds, simulation and files
        work as for any reduced model.

        Parameters
        ----------
        V : array_like or sparse
            The trial basis, n×r, with independent columns. They need not be orthonormal.
        W : array_like or sparse, optional
            The test basis, n×r. The default is V. With a mass matrix, ``W=E.T @ V`` gives the
            Galerkin model of finite elements, with VᵀEV and VᵀAV.

        Returns
        -------
        system
            Of this class, with the same inputs and outputs, and with a ``projection``.

        Raises
        ------
        InputError
            If the columns of a basis are dependent, or WᵀV is singular.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(10)
        >>> slowest = np.linalg.eigh(plant.A.toarray()).eigenvectors[:, -10:]
        >>> bool(plant.error_bound(plant.project(slowest)) < plant.h2_norm())
        True
        """
        V = _checks.columns("V", V, self.nstates)
        W = V if W is None else _checks.columns("W", W, self.nstates)
        _checks.require_shape("W", W, V.shape, "like V")
        return self._reduced(*on_basis(self._model, V, W))

    def minimal_stable_realization(
        self,
        *,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> Self:
        """Return an asymptotically stable system with exactly the same response from zero.

        It drops the states that cannot be reached, never those that are only hard to reach.
        On the low-rank path those are the states that the sparsity pattern cuts off.

        Parameters
        ----------
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is 1,
            and "auto" takes a γ that is safely above `critical_gamma`.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        system
            Of this class, perhaps without states, and with a ``projection``.

        Raises
        ------
        NotStableError
            If the reachable part is not stable.

        Examples
        --------
        >>> marginal = sb.StochasticLTI([[-1, -1], [-1, -1]], [1, 1], N=[])
        >>> marginal.minimal_stable_realization().A
        array([[-2.]])
        """
        return self._reduced(*stable_realization(self._solver_for(solver, solver_tol, gamma)))

    def error_bound(
        self,
        rom: tp.LinearSystem,
        timepts: ArrayLike | None = None,
        inputs: tp.Inputs | None = None,
        *,
        of: tp.Of = "output",
        horizon: float | None = None,
        gamma: tp.BoundGamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> float:
        """Return a bound on the error of a reduced model that starts from zero.

        For a stochastic system, sup E‖y − ŷ‖ ≤ ℰ·‖u‖, where ‖u‖² is the integral of the squared
        input. With `Nu` and `G` the bound is ℰ_B·‖u‖ + ℰ_Nu·sup‖u(t)‖ + ℰ_G, and ℰ² is the sum of
        the squares of those factors. For a bilinear system, sup ‖y − ŷ‖ ≤ γℰ·exp(½γ²‖u⁰‖²)·‖u‖,
        where u⁰ holds the inputs whose N is not zero. For steps, sines, long runs and initial
        states, use `error_envelope`.

        The result includes an allowance for rounding and for the solver's residual. The low-rank
        solver estimates that allowance, with safety factors.

        Parameters
        ----------
        rom : system
            Any system of the same class with the same noise and D, or a `control.StateSpace`.
        timepts : array_like, optional
            Increasing times, with `inputs`. Without both, the result is ℰ alone, or γℰ.
        inputs : float, array_like or callable, optional
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        of : {"output", "state"}
            "state" bounds x − Vx̂, for a model that was reduced from this system.
        horizon : float, optional
            Bound the error on [0, horizon] only, which is tighter and needs no stability. The
            default is the horizon that built `rom`; ``np.inf`` overrides that. Above 100 states,
            this bound may exceed the exact ℰ by up to 0.1 %, and with the low-rank solver by 1 %.
        gamma : float, "auto" or "best", optional
            For a bilinear system only. The default is the γ that built `rom`. "best" minimises
            the bound for the given input, in about ten solves.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        float
            The bound. If it overflows it is inf, with a warning.

        Raises
        ------
        NotStableError
            If either system has no Gramian.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(20)
        >>> rom = plant.reduce_os(25)
        >>> print(f"{plant.error_bound(rom):.3e}")
        5.461e-03
        >>> t = np.linspace(0, 1, 257)
        >>> print(f"{plant.error_bound(rom, t, np.exp(-t / 2) * np.sin(10 * t)):.3e}")
        3.024e-03
        """
        small = comparisons.as_rom(self, rom)
        comparison = comparisons.compared(self, small, of)
        if of == "output" and not comparisons.same_feedthrough(self._model, small._model):
            raise InputError(
                "rom has another D, so no multiple of ‖u‖ bounds the output error. "
                "error_envelope(rom, timepts, inputs) bounds it for a given input."
            )
        horizon = comparison.horizon if horizon is None else horizon
        chosen = self._solver_for(solver, solver_tol, horizon=horizon)
        signal = arguments.bounded_signal(timepts, inputs, self.ninputs, chosen.horizon)
        return with_warning(self._bound(chosen, comparison, signal, gamma), gamma)

    def error_envelope(
        self,
        rom: tp.LinearSystem,
        timepts: ArrayLike,
        inputs: tp.Inputs = 0,
        initial_state: tp.StateLike = 0,
        *,
        of: tp.Of = "output",
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> tp.Floats:
        """Return a bound on the error of a reduced model at each time of one run.

        Unlike `error_bound` it forgets old inputs, so it stays flat under a step or a sine. It
        takes any initial state, a different D and unstable systems. It is never above
        ``error_bound(rom, timepts, inputs)``.

        Parameters
        ----------
        rom : system
            Any system of the same class with the same noise, or a `control.StateSpace`.
        timepts : array_like
            Increasing times. The systems start at the first.
        inputs : float, array_like or callable
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        initial_state : float or array_like
            This system's state at the first time. `rom` starts at its restriction.
        of : {"output", "state"}
            "state" bounds x − Vx̂, for a model that was reduced from this system.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Returns
        -------
        ndarray
            One number for each time. It bounds ‖y − ŷ‖ for a bilinear system. For a stochastic
            one it bounds the root mean square of that, and so its mean.

        Raises
        ------
        ConvergenceError
            If no bound can be computed, as for a system that grows by hundreds of digits.

        Examples
        --------
        >>> plant = sb.models.bilinear_heat(10)
        >>> rom, t = plant.reduce_os(10), np.linspace(0, 100, 101)
        >>> print(f"{plant.error_envelope(rom, t, 1).max():.3f}")
        0.002
        """
        small, signal = comparisons.as_rom(self, rom), Signal(timepts, inputs, self.ninputs)
        full = comparisons.own_run(self, initial_state, of)
        pair = comparisons.PairedRun(self, small, full, signal, of)
        chosen = self._solver_for(solver, solver_tol)
        return pair.envelope(chosen, pair.bound(chosen, None, quiet=True))

    def directional_bound(
        self,
        z: tp.StateLike,
        timepts: ArrayLike | None = None,
        inputs: tp.Inputs | None = None,
        *,
        gamma: tp.BoundGamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> float:
        """Return how far the state can move from zero along z: sup E|⟨x, z⟩| ≤ √(zᵀPz)·‖u‖.

        P is the reachability Gramian, and ‖u‖² the integral of the squared input. `Nu` and `G` each
        add such a term, with sup‖u(t)‖ and 1 in place of ‖u‖. A bilinear system's bound has the
        further factor γ·exp(½γ²‖u⁰‖²), where u⁰ holds the inputs whose N is not zero.

        Parameters
        ----------
        z : array_like
            A direction in the state space.
        timepts : array_like, optional
            Increasing times, with `inputs`. Without both, the result is √(zᵀPz), or γ times that.
        inputs : float, array_like or callable, optional
            A constant; samples (ninputs, len(timepts)), linear in between; or a function of t.
        gamma : float, "auto" or "best", optional
            For a bilinear system only: the bound's free parameter. "best" makes the bound least.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The Gramians' relative residual: by default 1e-12 (dense) or 1e-10 (low-rank).

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.4).directional_bound([1]), 6)
        5.0
        """
        comparison = in_direction(self._model, arguments.direction(z, self.nstates))
        signal = arguments.bounded_signal(timepts, inputs, self.ninputs, None)
        chosen = self._solver_for(solver, solver_tol)
        return with_warning(self._bound(chosen, comparison, signal, gamma), gamma)

    def error_decomposition(
        self,
        rom: tp.LinearSystem,
        *,
        gamma: tp.Gamma = None,
        solver: tp.SolverName = "auto",
        solver_tol: float | None = None,
    ) -> ErrorDecomposition:
        """Write the state error bound of a one-sided model in the eigenvalues it discards.

        Parameters
        ----------
        rom : system
            The result of this system's `reduce_os`, without horizon or initial states.
        gamma : float, optional
            For a bilinear system: the γ that built `rom`, which is the default. The terms add up to
            ℰ_γ².
        solver : {"auto", "dense", "slycot"}
            All eigenvalues are needed, so "auto" is the dense solver, for up to 5000 states.
        solver_tol : float, optional
            The relative residual of the matrix equations. The default is 1e-12.

        Returns
        -------
        ErrorDecomposition
            The discarded eigenvalues and their weights.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> rom = plant.reduce_os(4)
        >>> parts = plant.error_decomposition(rom)
        >>> square = parts.discarded @ parts.W.diagonal()
        >>> bool(np.isclose(square, plant.error_bound(rom) ** 2))
        True
        """
        return comparisons.decomposition(
            self, comparisons.as_rom(self, rom), solver, solver_tol, gamma
        )
