"""The inputs over which a surrogate is searched or averaged."""

from ._box import Domain

__all__ = ["Domain"]
