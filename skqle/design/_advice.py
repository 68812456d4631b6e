"""Warnings of priors that do not do what they seem to."""

from collections.abc import Mapping
from typing import Any

from .._base.checks import quoted
from .._base.input import labels
from .._base.priors import by_term
from ..exceptions import InputWarning
from ._model import Problem, Terms


def prior_warnings(params: Mapping[str, Any], problem: Problem) -> list[InputWarning]:
    prior, terms = params["prior"], problem.response.terms
    if prior is None or not isinstance(terms, Terms):
        return []
    if callable(params["model"]) and not problem.needs_prior:
        doubt = (
            "The prior has no effect on this design, only on its power: a callable of the runs "
            "alone gives the terms of a linear model. For a nonlinear one, pass mean(runs, params)."
        )
    elif terms.reordered and not labels(by_term(prior, "prior")):
        doubt = (
            f"The prior goes by position, but the columns of {quoted(terms.reordered)} are in "
            "another order here than in formulaic and statsmodels: the last factor changes "
            "fastest. If the prior is from such a fit, give it as a dict by term."
        )
    else:
        return []
    return [InputWarning(doubt)]
