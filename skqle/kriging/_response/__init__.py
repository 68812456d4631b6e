"""The model for one column of y, whatever its solver: its noise, error bars and warnings."""

from ._response import Response, fit_response, twins_differ

__all__ = ["Response", "fit_response", "twins_differ"]
