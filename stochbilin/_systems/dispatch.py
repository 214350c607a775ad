"""Advice for python-control's functions that cannot take our systems.

They offer no hook for other types. Some mistake a system for data, and fail on an attribute that it
lacks. Others find a method or a matrix of the right name, and would misread it. Only the caller's
name tells these apart from a user's own call. Those that test the type first never reach us.
"""

import sys
from typing import TYPE_CHECKING, NoReturn

import control as ct

from .._errors import DropsNoiseError, InputError, StochbilinError, warn

if TYPE_CHECKING:
    from .system import System

NO_VERDICT = ("_default_frequency_range", "minimal_realization")  # they do not show the poles

_LINEAR = "For the linear part alone, pass system.to_statespace()."
_DESIGN = (
    f"It would ignore N, and the loop could be mean-square unstable. {{}}{_LINEAR} Then check "
    "the loop with is_mean_square_stable()."
)
_ADVICE = {
    "bode_plot": "Call system.bode_plot(), or pass system.frequency_response().",
    "nyquist_plot": "Call system.nyquist_plot().",
    "nichols_plot": "Pass system.frequency_response().",
    "singular_values_plot": "Pass control.singular_values_response(system).",
    "time_response_plot": "Call system.step_response().plot().",
    "root_locus_plot": _LINEAR,
    "frd": "Call system.frequency_response(omega).",
    "phase_plane_plot": _LINEAR,
    "find_operating_point": _LINEAR,
    "describing_function": "It needs a static function, and system(s) is a transfer function.",
    "step_info": "Pass it one output of system.step_response(), or its mean, and the times.",
    "lqr": _DESIGN.format("stochbilin.lqr designs for a StochasticLTI with its noise. "),
    **dict.fromkeys(["lqe", "dlqr", "dlqe"], _DESIGN.format("")),
}
_PUBLIC_NAMES = {
    "FrequencyResponseData.__init__": "frd",
    "_create_system": "phase_plane_plot",
}
_CHECK_LOOP = "Check the loop on the system itself."
_TAKE_MATRICES = {
    "balanced_reduction": "system.reduce_bt() keeps them.",
    "h2syn": _CHECK_LOOP,
    "hinfsyn": _CHECK_LOOP,
}


def caller() -> str | None:
    """Return the python-control function that has called the method which asks this, if one has."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stochbilin."):
        frame = frame.f_back
    if not frame.f_globals.get("__name__", "").startswith("control."):
        return None
    name = frame.f_code.co_qualname.partition(".<locals>")[0]
    return _PUBLIC_NAMES.get(name, name)


def refuse_misuse(system: "System") -> None:
    if (function := caller()) in _ADVICE:
        # step_info would replace the message of a ValueError by its own.
        error = StochbilinError if function == "step_info" else InputError
        raise error(
            f"control.{function} cannot take a {type(system).__name__}. {_ADVICE[function]}"
        )


def warn_of_loss(system: "System") -> None:
    """Warn if the caller takes A, B, C and D for the whole system."""
    if (function := caller()) in _TAKE_MATRICES:
        model = system._model
        terms = ["N"] * model.dynamics.noisy + [*model.forced] + ["E"] * (system.E is not None)
        if terms:
            warn(
                f"control.{function} reads only A, B, C and D, and ignores the other matrices of "
                f"this system: {', '.join(terms)}. {_TAKE_MATRICES[function]} {_LINEAR}"
            )


def refuse_conversion(system: "System", method: str, remedy: str) -> NoReturn:
    lost = "the terms in N" if isinstance(system, ct.NonlinearIOSystem) else "the noise"
    raise DropsNoiseError(
        f"{method} would lose {lost} of a {type(system).__name__}. To keep only the linear part, "
        f"call {remedy}."
    )
