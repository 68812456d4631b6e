"""What results share, whether the runs or the user gave the noise."""

from ._plots import plot_convergence, plot_deviance, plot_residuals
from ._results import FitResults

__all__ = ["FitResults", "plot_convergence", "plot_deviance", "plot_residuals"]
