"""Turn the `family` argument into a Family."""

from typing import Any, TypeAlias

from statsmodels.genmod import families as sm

from lmmformula._messages import check_choice, warn
from lmmformula._typing import FamilyName, HasLink
from lmmformula.exceptions import DataWarning
from lmmformula.families.base import Family
from lmmformula.families.boxcox import BoxCox
from lmmformula.families.continuous import Gamma, Gaussian, InverseGaussian, Lognormal, StudentT
from lmmformula.families.discrete import Binomial, NegativeBinomial, NegativeBinomial1, Poisson
from lmmformula.families.durations import Exponential, Loglogistic, Weibull
from lmmformula.families.ordered import OrderedLogit, OrderedProbit
from lmmformula.families.proportions import Beta

BY_NAME: dict[str, Any] = {
    family.name: family
    for family in (
        Gaussian,
        Lognormal,
        BoxCox,
        StudentT,
        Gamma,
        Poisson,
        NegativeBinomial,
        Binomial,
        NegativeBinomial1,
        Beta,
        InverseGaussian,
        Weibull,
        Exponential,
        Loglogistic,
        OrderedLogit,
        OrderedProbit,
    )
}
_STATSMODELS: dict[type, Any] = {
    sm.Gaussian: Gaussian,
    sm.Gamma: Gamma,
    sm.InverseGaussian: InverseGaussian,
    sm.Poisson: Poisson,
    sm.NegativeBinomial: NegativeBinomial,
    sm.Binomial: Binomial,
}


FamilyLike: TypeAlias = FamilyName | Family | HasLink


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, type):
        raise TypeError(f"family must be an instance: write {family.__name__}(), with brackets.")
    if not isinstance(family, sm.Family):
        check_choice("family", family, BY_NAME)
        return BY_NAME[family]()
    if type(family) not in _STATSMODELS:
        raise ValueError(
            f"family: statsmodels' {type(family).__name__} has no counterpart here. Choose from "
            f"{', '.join(BY_NAME)}, or subclass lmmformula.families.Family."
        )
    if isinstance(family, sm.NegativeBinomial) and family.alpha != 1.0:
        warn(
            f"family: alpha={family.alpha} is not held fixed; each component's dispersion is "
            "estimated. Write family='negbin' to say so.",
            DataWarning,
        )
    # By name, since statsmodels derives probit from logit, and identity from the power link.
    link = type(family.link).__name__.lower().replace("_", "").replace("inversepower", "inverse")
    return _STATSMODELS[type(family)](link.replace("inversesquared", "inverse_squared"))
