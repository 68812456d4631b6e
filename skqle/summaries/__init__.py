"""Statistics that are chosen from the observed data, for each kind of data.

The best statistics for a model are its score, the gradient of a log-likelihood that we do not have.
Quasi-likelihood combines any statistics in the best linear way, so it is enough that their span
nearly holds that score. Each summary therefore fits a flexible auxiliary model to the observed
data, once, and its statistics are that model's score on any data set (Gallant and Tauchen 1996).
The auxiliary model need not be right. A poor one costs precision, not consistency.

Every further statistic adds simulation error, and one that rests on few observations is far from
normal. So a summary ranks its candidates, and keeps as many as the size of the data and the budget
support.
"""

from ._auxiliary import bent_terms as bent_terms
from ._auxiliary import linear_terms as linear_terms
from ._auxiliary import stacked as stacked
from ._iid import IID
from ._image import Image
from ._joined import Joined as Joined
from ._joined import Parts as Parts
from ._joined import fit_statistics as fit_statistics
from ._parts import has_parts as has_parts
from ._points import PointPattern
from ._regression import Conditioned as Conditioned
from ._regression import Regression as Regression
from ._regression import tamed as tamed
from ._series import TimeSeries
from ._summary import BaseSummary as BaseSummary
from ._table import HUGE as HUGE
from ._table import Layout as Layout

# The other names are for skqle's own folders, and may change.
__all__ = ["IID", "Image", "PointPattern", "TimeSeries"]
