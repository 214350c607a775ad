"""Sums, products and feedback of stochastic systems."""

from .base import System


class WithAlgebra(System):
    pass
