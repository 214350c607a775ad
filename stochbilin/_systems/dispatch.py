"""Advice for python-control's functions that cannot take our systems.

They offer no hook for other types. Some mistake a system for data, and fail on an attribute that it
lacks. Others find a method of the right name, and would misread its result. Only the caller's
name tells these apart from a user's own call.
"""

import sys
from typing import NoReturn

from .._errors import DropsNoiseError, InputError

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
    "describing_function": "It needs a static function, and system(s) is a transfer function.",
    "step_info": "The static gain leaves out N, so it is not where the step ends. Pass "
    "final_output, or the outputs and times of system.step_response().",
    "lqr": _DESIGN.format("stochbilin.lqr designs for a StochasticLTI with its noise. "),
    **dict.fromkeys(["lqe", "dlqr", "dlqe"], _DESIGN.format("")),
}


def caller() -> str | None:
    """Return the python-control function that has called the method which asks this, if one has."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stochbilin."):
        frame = frame.f_back
    theirs = frame.f_globals.get("__name__", "").startswith("control.")
    return frame.f_code.co_name if theirs else None


def refuse_misuse(system: object) -> None:
    if (function := caller()) in _ADVICE:
        raise InputError(
            f"control.{function} cannot take a {type(system).__name__}. {_ADVICE[function]}"
        )


def refuse_conversion(system: object, method: str, remedy: str) -> NoReturn:
    raise DropsNoiseError(
        f"{method} would lose what is not linear and deterministic in a {type(system).__name__}. "
        f"To leave that out on purpose, call {remedy}."
    )
