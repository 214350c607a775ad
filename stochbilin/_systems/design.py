"""Regulators and norms: the public functions, and the conversion of their arguments."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .stochastic import StochasticLTI


def hinf_norm(plant: "StochasticLTI", rtol: float) -> float:
    raise NotImplementedError
