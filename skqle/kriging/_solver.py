"""The choice between the exact solver and Vecchia's."""

from .._base.checks import check_size
from ._core import MAX_SITES, Inputs, Settings, Solver
from ._exact import ExactSolver
from ._vecchia import VecchiaSolver

SMALL = 500  # distinct rows up to which there is no time to save, and error bars need more care
LARGE = 3000  # distinct rows above which the exact solver is clearly the slower


def choose_solver(inputs: Inputs, settings: Settings) -> type[Solver]:
    """A problem that neither solver can take is refused."""
    n = int(inputs.site.max()) + 1
    if settings.kernel == "intrinsic":
        remedy = "Use another kernel, such as 'matern32', or solver='exact' on fewer rows."
        if settings.solver == "vecchia":
            raise ValueError(f"solver='vecchia' does not take the intrinsic kernel. {remedy}")
    elif settings.solver == "exact":
        remedy = "Use solver='vecchia'."
    else:
        most = SMALL if settings.solver == "vecchia" else LARGE
        return VecchiaSolver if n > most else ExactSolver
    check_size("distinct rows", n, MAX_SITES, 80 * n**2, remedy)
    return ExactSolver
