"""Where to run next: for an accurate surrogate, or for the best response."""

from ._suggest import GOALS, suggest

__all__ = ["GOALS", "suggest"]
