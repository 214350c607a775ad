"""The types of public arguments and results."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# SciPy, python-control and Dask ship no types, and naming their classes would let anything pass.
class Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


class LinearSystem(Protocol):
    """A `control.StateSpace`, or one of our systems."""

    @property
    def A(self) -> object: ...


class Cluster(Protocol):
    def nthreads(self) -> object: ...


Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Stored: TypeAlias = Floats | sp.csr_array
MatrixLike: TypeAlias = ArrayLike | Sparse
Couplings: TypeAlias = MatrixLike | Sequence[MatrixLike | None] | None
StateLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
Inputs: TypeAlias = ArrayLike | Callable[[float], ArrayLike]
Labels: TypeAlias = str | int | Iterable[str] | None
Selection: TypeAlias = int | str | slice | Sequence[int | str] | NDArray[np.integer]
Order: TypeAlias = int | np.integer
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None
Sampler: TypeAlias = Callable[[np.random.Generator, Floats, tuple[int, ...]], ArrayLike]
Workers: TypeAlias = Executor | Cluster | None
AxesLike: TypeAlias = "Axes | np.ndarray | None"

SolverName: TypeAlias = Literal["auto", "dense", "slycot", "lowrank"]
Gamma: TypeAlias = float | Literal["auto"] | None
BoundGamma: TypeAlias = float | Literal["auto", "best"] | None
Balancing: TypeAlias = Literal["truncate", "matchdc"]
Of: TypeAlias = Literal["output", "state"]
Scheme: TypeAlias = Literal["auto", "implicit-euler", "itoEuler", "itoSRI2"]
OdeMethod: TypeAlias = Literal["auto", "esdirk", "Radau", "BDF", "LSODA", "RK45", "RK23", "DOP853"]


class SolverOptions(TypedDict, total=False):
    gamma: Gamma
    solver: SolverName
    solver_tol: float | None


class ReductionOptions(SolverOptions, total=False):
    tol: float | None
    horizon: float | None
    initial_states: MatrixLike | None


class BalancingOptions(ReductionOptions, total=False):
    method: Balancing


class ErrorOptions(TypedDict, total=False):
    of: Of
    envelope: bool
    rtol: float
    max_step: float | None


class MonteCarloOptions(ErrorOptions, total=False):
    samples: int
    seed: Seed
    method: Scheme
    keep: int
    increments: ArrayLike | None
    noise: Sampler | None
    executor: Workers
    progress: bool | None


class OdeOptions(ErrorOptions, total=False):
    gamma: BoundGamma
    method: OdeMethod
    atol: float | None


# python-control's short names for the arguments of time responses
class ForcedNames(TypedDict, total=False):
    T: ArrayLike
    U: Inputs
    X0: StateLike


class _GridNames(TypedDict, total=False):
    T: ArrayLike
    T_num: int
    output: Selection


class InitialNames(_GridNames, total=False):
    X0: StateLike


class ImpulseNames(_GridNames, total=False):
    input: Selection


class StepNames(InitialNames, ImpulseNames):
    pass
