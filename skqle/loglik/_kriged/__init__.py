"""The search for the peak, the kriged surface around it, and its profile.

All points lie in the unit cube of the free parameters. Over wide bounds a log-likelihood spans many
orders of magnitude, so no single surface fits it. The search (`_search`) therefore kriges only
locally, in the coordinates of an ellipsoid that follows the curvature. A climb (`_climb`) is a
trust-region ascent on such surfaces, and `_multistart` repeats it from other points.

Around the top, `_peak` kriges the runs down to a depth that covers the confidence region. Deeper
runs are raised and given large errors, as they need only show that the surface is low there.
Further runs go where that surface is least known. `_profile` maximises it over the parameters that
are not tested, and turns the fall from the top into a likelihood-ratio statistic.

None of this is in Park's paper, which takes the simulation points as given.
"""

from ._profile import KrigedProfile
from ._runs import Runs
from ._search import Search

__all__ = ["KrigedProfile", "Runs", "Search"]
