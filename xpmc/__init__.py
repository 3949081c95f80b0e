"""Monte Carlo integrals, expectations and probabilities, with error bars that hold or say that they do not."""

from . import _former_names, plot
from ._adaptive.methods import Vegas
from ._backends.select import namespace
from ._backends.streams import Portable
from ._designs.sobol import Sobol
from ._designs.stratified import Stratified
from ._distributions.combinators.compound import Joint, Mixture
from ._distributions.combinators.posterior import Posterior
from ._distributions.combinators.rejection import Rejection
from ._distributions.combinators.truncated import Truncated
from ._distributions.custom import Inverse, Sampler, Unnormalized
from ._distributions.domains.regions import Ball, Region, Simplex
from ._distributions.families.brownian import BrownianMotion
from ._distributions.families.continuous import (
    Beta,
    Cauchy,
    Exponential,
    Gamma,
    HalfNormal,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from ._distributions.families.counts import Binomial, Poisson
from ._distributions.families.dirichlet import Dirichlet
from ._distributions.families.discrete import Discrete, Geometric
from ._distributions.families.extreme_values import Gumbel, Weibull
from ._distributions.families.multivariate import MultivariateNormal
from ._distributions.families.triangular import Triangular
from ._estimators.comparison import compare
from ._estimators.draws import mean
from ._estimators.empirical import ecdf
from ._estimators.gradients import grad
from ._estimators.integrals import expect, integrate, probability, series
from ._estimators.merging import merge
from ._estimators.multilevel import multilevel
from ._estimators.quantiles import quantile, shortfall
from ._estimators.sampling import sample
from ._estimators.sensitivity import sensitivity
from ._estimators.tuning import sample_size, tune_proposal
from ._results.estimate import Estimate
from ._statistics.checks.verdict import ReliabilityWarning
from ._statistics.controls import Controls

_former_names.register()

__version__ = "0.1.0"
__all__ = [
    "Ball",
    "Beta",
    "Binomial",
    "BrownianMotion",
    "Cauchy",
    "Controls",
    "Dirichlet",
    "Discrete",
    "Estimate",
    "Exponential",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Inverse",
    "Joint",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Portable",
    "Posterior",
    "Region",
    "Rejection",
    "ReliabilityWarning",
    "Sampler",
    "Simplex",
    "Sobol",
    "Stratified",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "Unnormalized",
    "Vegas",
    "Weibull",
    "compare",
    "ecdf",
    "expect",
    "grad",
    "integrate",
    "mean",
    "merge",
    "multilevel",
    "namespace",
    "plot",
    "probability",
    "quantile",
    "sample",
    "sample_size",
    "sensitivity",
    "series",
    "shortfall",
    "tune_proposal",
]
