"""The exact solver: its noise and its error bars."""

from ._response import Response, fit_response, twins_differ

__all__ = ["Response", "fit_response", "twins_differ"]
