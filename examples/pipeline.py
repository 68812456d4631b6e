"""
In a scikit-learn pipeline
==========================

The estimators are ordinary last steps, so transformers and model selection work around them.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skqle import KrigingSurrogate, QuasiLikelihoodEstimator, SkqleWarning, latin_hypercube
from skqle.models import BOREHOLE_BOUNDS, borehole

low, high = np.transpose(list(BOREHOLE_BOUNDS.values()))
unit = latin_hypercube(100, 8, random_state=0)
X = pd.DataFrame(low + unit * (high - low), columns=list(BOREHOLE_BOUNDS))
pipeline = make_pipeline(FunctionTransformer(), KrigingSurrogate())
grid = {
    "functiontransformer__func": [None, np.log],
    "krigingsurrogate__kernel": ["matern32", "gaussian"],
}
search = GridSearchCV(pipeline, grid, scoring="neg_root_mean_squared_error", cv=4)
# Some of the borehole's inputs have next to no effect, and every fold would say so.
with warnings.catch_warnings(action="ignore", category=SkqleWarning):
    search.fit(X, borehole(X))
print(f"Best: {search.best_params_}, with an error of {-search.best_score_:.3f} m³ a year")

# %%
# Here a transformer turns each row of raw data into statistics. ``fit`` takes the rows as repeats
# of one experiment, and ``predict`` then estimates each on its own.


def summarise(samples):
    return np.column_stack([np.median(samples, axis=1), np.log(samples.std(axis=1))])


def simulator(theta, rng):
    return summarise(rng.logistic(theta[0], theta[1], size=(1, 80)))[0]


samples = np.random.default_rng(0).logistic(2.0, 0.5, size=(4, 80))
bounds = {"location": (-5, 5), "scale": (0.1, 3)}
estimator = QuasiLikelihoodEstimator(simulator, bounds, random_state=0)
pipeline = make_pipeline(FunctionTransformer(summarise), estimator).fit(samples)
print(pipeline[-1].results_.summary())
print(pipeline.predict(samples).round(3))
