"""Fitted models side by side.

`_rivals` gives each model's AIC, for the observed data and for any others, from the surrogate that
its fit left. `_results` ranks the models by it, and calibrates the ranking on data from each.
"""

from ._results import Comparison
from ._rivals import rivals_of

__all__ = ["Comparison", "rivals_of"]
