"""The factors, their coding, and the constraints that runs must meet."""

from ._arithmetic import (
    NAME,
    Expression,
    aliased,
    differentiate,
    evaluate,
    known_name,
    parse,
    translate,
)
from ._factors import Factor, Region, as_table
from ._polytope import TOUCHING, along, reach, snapped, with_box

__all__ = [
    "NAME",
    "TOUCHING",
    "Expression",
    "Factor",
    "Region",
    "aliased",
    "along",
    "as_table",
    "differentiate",
    "evaluate",
    "known_name",
    "parse",
    "reach",
    "snapped",
    "translate",
    "with_box",
]
