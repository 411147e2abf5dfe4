"""Component distributions, and the base class for your own."""

from lmmformula.families.base import Family
from lmmformula.families.continuous import Gamma, Gaussian, Lognormal, StudentT
from lmmformula.families.discrete import Binomial, NegativeBinomial, Poisson

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "Lognormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]
