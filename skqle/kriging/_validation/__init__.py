"""Leave-one-out tests of a surrogate (Kleijnen and van Beers 2019)."""

from ._loo import LeaveOneOutTest, leave_one_out_test

__all__ = ["LeaveOneOutTest", "leave_one_out_test"]
