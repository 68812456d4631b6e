"""Statistics that are learned from the runs, for a response at fixed covariates.

The best statistics are the score of the likelihood that we lack. Runs near the estimate show how
the mean and spread of each row respond to each parameter, and how rows go together. `_features`
builds many candidate terms of a score from that, `_dependence` allows for groups and series, and
`_learned` keeps the combination that predicts the runs' parameters best. Observed and simulated
data pass through the same function, so a poor choice costs precision and never validity. `_stages`
spends the budget: to find the estimate roughly, to learn, and to fit with fresh runs.
"""

from ._data import Responses, Rows, Tied, side_by_side
from ._learned import Learned
from ._stages import Stages, learning_budget

__all__ = ["Learned", "Responses", "Rows", "Stages", "Tied", "learning_budget", "side_by_side"]
