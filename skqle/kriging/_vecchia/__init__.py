"""Kriging in linear time: each row is conditioned on inducing points and on the rows near it.

This is the full-scale Vecchia approximation of Gyger, Furrer and Sigrist (2025).
"""

from ._solver import VecchiaSolver

__all__ = ["VecchiaSolver"]
