"""What every system has: matrices, labels, a printed form and conversions."""

import re
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property
from html import escape
from itertools import islice
from numbers import Real
from typing import Any, Self

import control as ct
import numpy as np
import scipy.sparse as sp

from .._analyses.solvers import Solvers
from .._equations.dense.schur import require_dense_size
from .._equations.dynamics import Model
from .._equations.matrices import Matrix, dense, identity, read_only
from .._errors import InputError, printable
from .._labels import counted
from .._reduction.projection import Projection
from .arguments import Matrices, covariance_root

_CACHES = ("_model", "_unmixed", "_solvers", "_fingerprint")
_EQUATIONS = (
    "dx = (A x + B u) dt + Σ N[i] x dW[i],  y = C x + D u",
    "x' = A x + B u + Σ N[i] x u[i],  y = C x + D u",
)
_PREFIXES = {"input": "u", "output": "y", "state": "x"}
_LISTED_LABELS = 4
_PRINTED_SIZE = 6


class System(ct.InputOutputSystem):
    """The base of both classes. Matrices never change, so what follows from them is cached."""

    _bilinear: bool

    def _set_up(
        self, matrices: Matrices, name: Any, inputs: Any, outputs: Any, states: Any
    ) -> None:
        self._init_control(None if name is None else _checked_name(name))
        self._matrices = matrices  # from here on, __setattr__ checks
        self._projection: Projection | None = None
        for word, labels in zip(_PREFIXES, (inputs, outputs, states), strict=True):
            setattr(self, f"n{word}s", self._count(word))
            delattr(self, f"{word}_index")  # the default labels are made on first use
            if labels is not None:
                setattr(self, f"{word}_index", label_index(word, labels, self._count(word)))

    def _init_control(self, name: str | None) -> None:
        ct.InputOutputSystem.__init__(self, name=name, dt=0)

    @classmethod
    def _assemble(
        cls,
        matrices: Matrices,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
        states: Any = None,
        projection: Projection | None = None,
    ) -> Self:
        """Build a system that takes over matrices which are valid already."""
        system = cls.__new__(cls)
        system._set_up(matrices, None, None, None, None)
        system._inherit(name, inputs, outputs, states)
        system._projection = projection
        return system

    def _inherit(
        self, name: str | None, inputs: Any = None, outputs: Any = None, states: Any = None
    ) -> None:
        """Take over a name and labels. Those from old files and pickles may have dots."""
        if name is not None:
            self.__dict__["name"] = name
        for word, labels in zip(_PREFIXES, (inputs, outputs, states), strict=True):
            if labels is not None:
                self.__dict__[f"{word}_index"] = label_index(word, labels, self._count(word))

    def _count(self, word: str) -> int:
        (outputs, inputs), states = self._matrices.D.shape, self._matrices.A.shape[0]
        return {"input": inputs, "output": outputs, "state": states}[word]

    def __setattr__(self, key: str, value: Any) -> None:
        """Refuse what contradicts the matrices. All of python-control's setters end here."""
        super().__setattr__(key, self._accepted(key, value) if "_matrices" in vars(self) else value)

    def _accepted(self, key: str, value: Any) -> Any:
        if key == "name":
            return value if value is self.name else _checked_name(value)
        if key == "dt":
            if not (isinstance(value, Real) and value == 0):
                raise InputError(
                    f"dt must be 0, not {value!r:.60}: a {type(self).__name__} is in continuous "
                    "time. control.c2d can sample the linear part, to_statespace()."
                )
            return 0
        if key in ("ninputs", "noutputs", "nstates"):
            count = self._count(word := key[1:-1])
            if not (isinstance(value, Real) and value == count):
                raise InputError(
                    f"The system has {counted(count, word)}, not {value!r:.60}. Its matrices fix "
                    "that number."
                )
            return count
        if key in ("input_index", "output_index", "state_index"):
            count = self._count(word := key.removesuffix("_index"))
            if not isinstance(value, dict) or list(value.values()) != list(range(count)):
                raise InputError(
                    f"{word}s must have {counted(count, 'distinct label')}, in order, but {key} "
                    f"would be {value!r:.60}."
                )
            index = label_index(word, value, count)
            if word != "state" and (dotted := [label for label in index if "." in label]):
                raise InputError(
                    f"{word}s has the label {dotted[0]!r}, but python-control forbids '.'."
                )
            return index
        return value

    def update_names(self, **kwargs: Any) -> None:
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
        self.__dict__.update(vars(trial))

    @cached_property
    def input_index(self) -> dict[str, int]:
        """:meta private:"""
        return label_index("input", None, self.ninputs)

    @cached_property
    def output_index(self) -> dict[str, int]:
        """:meta private:"""
        return label_index("output", None, self.noutputs)

    @cached_property
    def state_index(self) -> dict[str, int]:
        """:meta private:"""
        return label_index("state", None, self.nstates)

    def _given_labels(self) -> dict[str, list[str]]:
        """Return the labels of the inputs, outputs and states, unless they are the defaults."""
        return {
            f"{word}s": list(index)
            for word, prefix in _PREFIXES.items()
            if (index := vars(self).get(f"{word}_index"))
            and any(label != f"{prefix}[{i}]" for i, label in enumerate(index))
        }

    def _labelled(self, ss: ct.StateSpace) -> ct.StateSpace:
        for word in _PREFIXES:
            setattr(ss, f"{word}_index", dict(getattr(self, f"{word}_index")))
        return ss

    @cached_property
    def _model(self) -> Model:
        """The model under independent noises: with the covariance LLᵀ, Nⱼ becomes Σ Lᵢⱼ Nᵢ."""
        model, K = self._unmixed, self._matrices.covariance
        if K is None:
            return model
        return replace(model, dynamics=model.dynamics.noise_mixed(covariance_root(K)))

    @cached_property
    def _unmixed(self) -> Model:
        return self._matrices.model()

    @cached_property
    def _solvers(self) -> Solvers:
        return Solvers(self._model, self._bilinear)

    @cached_property
    def _fingerprint(self) -> str:
        return self._matrices.fingerprint()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _CACHES}

    @property
    def A(self) -> Matrix:
        """The drift matrix. Like all matrices of a system it is read-only, and CSR if sparse."""
        return read_only(self._matrices.A)

    @property
    def B(self) -> Matrix:
        """The input matrix."""
        return read_only(self._matrices.B)

    @property
    def C(self) -> Matrix:
        """The output matrix: a sparse identity if the output is the state."""
        return read_only(identity(self.nstates) if self._matrices.C is None else self._matrices.C)

    @property
    def D(self) -> Matrix:
        """The feedthrough matrix."""
        return read_only(self._matrices.D)

    @property
    def E(self) -> Matrix | None:
        """The mass matrix, or None."""
        return None if self._matrices.E is None else read_only(self._matrices.E)

    @property
    def N(self) -> tuple[Matrix, ...]:
        """The matrices that multiply the state: one for each noise, or for each input."""
        return tuple(map(read_only, self._matrices.N))

    @property
    def projection(self) -> Projection | None:
        """The bases of a reduced model, or None."""
        return self._projection

    @classmethod
    def from_statespace(cls, ss: ct.StateSpace, N: Any, **kw: Any) -> Self:
        """Add the matrices N to a continuous-time `control.StateSpace`, keeping its labels.

        Parameters
        ----------
        ss : control.StateSpace
            The linear part.
        N : array_like or sequence
            As in the constructor.
        **kw
            Further arguments of the constructor.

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
        require_continuous("ss", ss)
        inherited = {
            "name": given_name(ss),
            "inputs": ss.input_labels,
            "outputs": ss.output_labels,
            "states": ss.state_labels,
        }
        return cls(ss.A, ss.B, ss.C, ss.D, N=N, **(inherited | kw))

    def to_statespace(self) -> ct.StateSpace:
        """Return the linear part (E⁻¹A, E⁻¹B, C, D), with the same labels.

        For a stochastic system that is the dynamics of the mean. N is left out, so what
        python-control computes from the result, `control.balred` for one, ignores it.

        Examples
        --------
        >>> print(sb.StochasticLTI(-2, 1, N=0.5).to_statespace().poles())
        [-2.+0.j]
        """
        require_dense_size(self.nstates, "to_statespace", "Reduce the system first.")
        dynamics = self._model.dynamics
        ss = ct.StateSpace(
            dynamics.solve_mass(self.A),
            dynamics.solve_mass(self.B),
            dense(self.C),
            dense(self.D),
            dt=0,
            remove_useless_states=False,
        )
        ss.name = given_name(self) or ss.name
        return self._labelled(ss)

    def _sizes(self) -> list[str]:
        counts = {"state": self.nstates, "input": self.ninputs, "output": self.noutputs}
        return [counted(count, word) for word, count in counts.items()]

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__} {self.name:.60}: {', '.join(self._sizes())}>")

    def __str__(self) -> str:
        equation = _EQUATIONS[self._bilinear]
        lines = [repr(self), equation if self.E is None else f"E {equation}"]
        for word, prefix in _PREFIXES.items():
            count = self._count(word)
            labels = vars(self).get(f"{word}_index") or (f"{prefix}[{i}]" for i in range(count))
            shown = [f"{label:.30}" for label in islice(labels, _LISTED_LABELS)]
            lines.append(f"{word.title()}s: {', '.join(shown + ['...'] * (count > len(shown)))}")
        matrices = {key: M for key, M in vars(self._matrices).items() if key != "N"}
        matrices |= {f"N[{i}]": M for i, M in enumerate(self.N[:_LISTED_LABELS])}
        lines += [_described(key, M) for key, M in matrices.items() if M is not None]
        if self.projection is not None:
            lines.append(repr(self.projection))
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"

    def _repr_markdown_(self) -> str:
        return self._repr_html_()


def _described(name: str, M: Matrix) -> str:
    if 0 < min(M.shape) <= max(M.shape) <= _PRINTED_SIZE:
        return f"{name} = " + str(dense(M)).replace("\n", "\n" + " " * (len(name) + 3))
    storage = f"sparse, {counted(M.nnz, 'nonzero')}" if sp.issparse(M) else "dense"
    return f"{name}: {M.shape[0]}×{M.shape[1]}, {storage}"


def given_name(system: ct.InputOutputSystem) -> str | None:
    """Return the system's name, unless python-control made it up."""
    return None if re.fullmatch(r"sys\[\d*\]", system.name) else system.name


def derived_name(system: ct.InputOutputSystem, how: str) -> str:
    """Return the name that python-control gives to an "indexed" or "linearized" system."""
    key = f"iosys.{how}_system_name"
    return ct.config.defaults[f"{key}_prefix"] + system.name + ct.config.defaults[f"{key}_suffix"]


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or "." in name:
        raise InputError(f"name must be a string without '.', not {name!r:.60}.")
    return name


def require_continuous(name: str, system: ct.InputOutputSystem) -> None:
    if system.isdtime(strict=True):
        raise InputError(f"{name} must be in continuous time, but has dt={system.dt}.")


def label_index(word: str, value: Any, count: int) -> dict[str, int]:
    """Return python-control's dict from label to position."""
    name, prefix = f"{word}s", _PREFIXES[word]
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if value is None or (type(value) is int and value == count):
        return {f"{prefix}[{i}]": i for i in range(count)}
    # A set has no order, and a dict has one only if it is another system's index.
    unordered = isinstance(value, set | frozenset) or (
        isinstance(value, dict) and list(value.values()) != list(range(count))
    )
    listed = isinstance(value, Iterable) and not isinstance(value, str) and not unordered
    labels = list(value) if listed else [value]
    if not all(isinstance(label, str) for label in labels) or len(labels) != count:
        raise InputError(f"{name} must list {counted(count, 'label')}, not {value!r:.60}.")
    index = {str(label): i for i, label in enumerate(labels)}
    if len(index) < count:
        repeated = next(label for i, label in enumerate(labels) if index[label] != i)
        raise InputError(f"{name} has the label {repeated!r} twice.")
    return index
