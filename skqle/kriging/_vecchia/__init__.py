"""Kriging in linear time: each row is conditioned on inducing points and on the rows near it.

This joins Vecchia's (1988) conditioning to the full-scale approximation of Sang and Huang (2012).
"""

from ._solver import VecchiaSolver

__all__ = ["VecchiaSolver"]
