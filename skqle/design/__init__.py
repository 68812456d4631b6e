"""Robust optimal designs for generalised linear models (Gill, Warne, McGrory and McGree 2022)."""

from ._estimator import RobustDesign

__all__ = ["RobustDesign"]
