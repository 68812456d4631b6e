"""Inference from noisy log-likelihoods, through a smooth surface fitted to their mean.

A particle filter, or a single draw of a model's latent variables, gives ℓ(θ) only with noise. Its
mean μ(θ) is smooth, so runs at different θ can be pooled by regression. The estimate is the
maximiser of μ (the MESLE, Definition 2.2), which is the maximum likelihood estimate as far as the
noise variance is constant in θ. Its error has two parts: simulation noise, and the sampling
variation of the data.

There are two surfaces. `_polynomial` is the source's method: a local quadratic, and a test that its
slope is zero. It serves runs made elsewhere, and very noisy runs in one or two parameters.
`_kriged` holds the search of `fit_simulator`, and a Gaussian process around the peak that can
follow a curved ridge. Its test is the profile likelihood ratio, allowing for the kriging error.

`_conclusion` turns finished runs into results: it screens them for faults (`_screening`), fits the
surfaces, decides whether the peak was found (`_convergence`), and checks the fit (`_diagnostics`).

Source: Joonha Park, *On simulation-based inference for implicitly defined models*. Numbers of
equations, definitions and propositions in this package are that paper's.
"""

from ._estimator import SimLogLikMetamodel
from ._filter import particle_filter
from ._scl import scl

__all__ = ["SimLogLikMetamodel", "particle_filter", "scl"]
