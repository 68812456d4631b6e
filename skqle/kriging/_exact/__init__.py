"""Kriging by one Cholesky factor of all the sites' covariance, in time n³ and memory n²."""

from ._solver import ExactSolver

__all__ = ["ExactSolver"]
