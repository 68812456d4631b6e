"""The code in the README and the manual runs. `make doc` runs the examples.

Budgets are cut to keep this quick. Set SKQLE_FULL_DOCS=1 to run the pages as they are written.
"""

import inspect
import os
import re
from functools import wraps
from pathlib import Path

import pytest

from skqle import (
    QuasiLikelihoodEstimator,
    QuasiLikelihoodRegressor,
    RobustDesign,
    SimLogLikMetamodel,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The most that a method's argument, or else its estimator's, may be.
LIMITS = [
    (QuasiLikelihoodEstimator, "fit", "max_simulations", 300),
    (QuasiLikelihoodRegressor, "predict", "n_draws", 100),
    (QuasiLikelihoodRegressor, "predict_interval", "n_draws", 100),
    (SimLogLikMetamodel, "fit_simulator", "max_simulations", 80),
    (RobustDesign, "fit", "effort", 0.1),
]

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def limited(method, name, most):
    @wraps(method)
    def call(self, *args, **kwargs):
        bound = inspect.signature(method).bind(self, *args, **kwargs)
        bound.apply_defaults()
        settings = bound.arguments if name in bound.arguments else vars(self)
        settings[name] = min(settings[name], most)
        return method(*bound.args, **bound.kwargs)

    return call


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if not os.environ.get("SKQLE_FULL_DOCS"):
        for owner, method, name, most in LIMITS:
            monkeypatch.setattr(owner, method, limited(getattr(owner, method), name, most))
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), page.name, "exec"), {})
