"""Component distributions, their censored and truncated forms, and the base class for your own."""

from lmmformula.families.base import Family
from lmmformula.families.boxcox import BoxCox
from lmmformula.families.continuous import Gamma, Gaussian, InverseGaussian, Lognormal, StudentT
from lmmformula.families.discrete import Binomial, NegativeBinomial, NegativeBinomial1, Poisson
from lmmformula.families.durations import Exponential, Loglogistic, Weibull
from lmmformula.families.ordered import OrderedLogit, OrderedProbit
from lmmformula.families.proportions import Beta
from lmmformula.families.wrappers import Censored, Interval, Truncated

__all__ = [
    "Beta",
    "Binomial",
    "BoxCox",
    "Censored",
    "Exponential",
    "Family",
    "Gamma",
    "Gaussian",
    "Interval",
    "InverseGaussian",
    "Loglogistic",
    "Lognormal",
    "NegativeBinomial",
    "NegativeBinomial1",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "StudentT",
    "Truncated",
    "Weibull",
]
