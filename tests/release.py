"""What the fixtures of the first release hold. Running this on that release wrote them."""

import inspect

import control as ct
import numpy as np
import scipy.sparse as sp

import stochbilin as sb

TIME = np.array([0, 0.1, 0.2, 0.35, 0.5])
OPERATORS = [f"__{name}__" for name in ("add", "radd", "sub", "rsub", "mul", "rmul", "neg")]
OPERATORS += ["__truediv__", "__getitem__", "__call__"]
RESULTS = ("Ensemble", "ErrorDecomposition", "Moments", "Projection", "SimulatedError")


def parameters(function):
    """Return each parameter's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Return each public name with its parameters, or with None if it is not called."""
    names = {name: getattr(sb, name) for name in sb.__all__}
    names |= {f"models.{name}": getattr(sb.models, name) for name in sb.models.__all__}
    found = {}
    for name, item in names.items():
        is_class = inspect.isclass(item)
        is_error = is_class and issubclass(item, Exception)
        called = callable(item) and not is_error and name not in RESULTS
        found[name] = parameters(item) if called else None
        if is_class and not is_error:
            found |= {f"{name}.{key}": None for key in getattr(item, "__dataclass_fields__", ())}
            for key in dir(item):
                member = getattr(item, key)
                if not key.startswith("_") or key in OPERATORS:
                    ours = (getattr(member, "__module__", None) or "").startswith("stochbilin")
                    found[f"{name}.{key}"] = parameters(member) if ours else None
    return found


def plant(kind=sb.StochasticLTI, storage=np.asarray, **settings):
    entries = np.sin(np.arange(100.0) ** 2).reshape(4, 5, 5) / 3
    A, E, *N = map(storage, entries + np.multiply.outer([-2, 2, 0, 0], np.eye(5)))
    B, C = np.cos(np.arange(10.0)).reshape(5, 2), np.cos(np.arange(15.0) ** 2).reshape(3, 5)
    return kind(A, B, C, np.ones((3, 2)), N=N, E=E, inputs=["left", "right"], **settings)


def _ensemble(system, samples, **options):
    run = system.simulate(TIME, np.cos, 1, samples=samples, seed=7, keep=2, **options)
    return np.stack([run.mean, run.std, *run.paths.transpose(1, 0, 2)])[:, :5]


def _error(**options):
    system, rom = plant(), sb.StochasticLTI(-1, [[1, 2]], [1, 2, 3], N=[0.5, None])
    error = system.simulate_error(rom, TIME, np.cos, samples=70, seed=7, **options)
    return np.stack([error.mean, error.stderr])


_EULER = {"method": "implicit-euler"}
_INCREMENTS = np.sin(np.arange(24.0)).reshape(3, 4, 2) / 4
SEEDED = {
    "dense": lambda: _ensemble(plant(covariance=[[1, 0.5], [0.5, 2]]), 200, **_EULER),
    "many steps": lambda: _ensemble(plant(), 40, max_step=1e-3, **_EULER),
    "jumps": lambda: _ensemble(plant(), 40, noise=sb.CompoundPoisson(8), **_EULER),
    "increments": lambda: _ensemble(plant(), 3, increments=_INCREMENTS),
    "sparse": lambda: _ensemble(sb.models.stochastic_heat(18), 10, **_EULER),
    "compiled": lambda: _ensemble(sb.models.stochastic_heat(10), 500, max_step=1e-3, **_EULER),
    "itoEuler": lambda: _ensemble(plant(), 3, max_step=0.05, method="itoEuler"),
    "itoSRI2": lambda: _ensemble(plant(), 3, max_step=0.05, method="itoSRI2"),
    "error": lambda: _error(**_EULER),
}


def _raised(action):
    try:
        action()
    except sb.StochbilinError as error:
        return error


def objects():
    """Return one of each kind of thing that a user may have pickled."""
    full = plant(covariance=[[1, 0.5], [0.5, 2]], name="plant", outputs=["a", "b", "c"])
    bilinear, heat = plant(sb.BilinearSystem, sp.csr_array), sb.models.stochastic_heat(3)
    rom = full.reduce_bt(4, horizon=2).reduce_os(3)
    large = sb.models.stochastic_heat(33)
    return {
        "plant": full,
        "rom": rom,
        "projection": rom.projection,
        "heat": heat,
        "bilinear": bilinear,
        "bilinear rom": bilinear.reduce_os(3, gamma=2),
        "ensemble": full.simulate(TIME, 1, samples=9, seed=1, keep=2, **_EULER),
        "moments": full.moments(TIME, 1),
        "error": full.simulate_error(rom, TIME, 1, samples=9, seed=1, **_EULER),
        "bilinear error": bilinear.simulate_error(bilinear.reduce_os(3), TIME, 1),
        "decomposition": heat.error_decomposition(heat.reduce_os(2)),
        "jumps": sb.CompoundPoisson(3),
        "bad input": _raised(lambda: full.reduce_os(0)),
        "not stable": _raised(sb.StochasticLTI(1, 1, N=[]).gramian),
        "not converged": _raised(lambda: heat.gramian(solver_tol=1e-30)),
        "not low rank": _raised(lambda: large.gramian("of", solver="lowrank")),
        "missing file": _raised(lambda: full.load("missing.mat")),
        "drops noise": _raised(lambda: ct.feedback(ct.ss([], [], [], np.ones((2, 3))), full)),
    }


_ATTRIBUTES = (
    "A B C D E N covariance name dt input_labels output_labels state_labels V W time mean std "
    "stderr paths samples seed sysname bound discarded W0 defect rate args"
)


def contents(item):
    """Return the public attributes as arrays."""

    def plain(value):
        if isinstance(value, tuple):
            return np.array([plain(part) for part in value])
        return value.toarray() if sp.issparse(value) else np.asarray(value)

    values = {name: getattr(item, name, None) for name in _ATTRIBUTES.split()}
    if projection := getattr(item, "projection", None):
        values |= {"V": projection.V, "W": projection.W}
    found = {name: plain(value) for name, value in values.items() if value is not None}
    kinds = [sb.StochbilinError, ValueError, FileNotFoundError, sb.ConvergenceError]
    kinds += [ct.InputOutputSystem, ct.NonlinearIOSystem]
    return found | {"kinds": np.array([isinstance(item, kind) for kind in kinds])}
