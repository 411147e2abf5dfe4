"""The information criteria, as in the paper's section 2.2. Lower is better."""

import math
from collections.abc import Callable


def aic(llf: float, n_params: int, nobs: float) -> float:
    """-2 llf + 2 n_params."""
    return -2 * llf + 2 * n_params


def bic(llf: float, n_params: int, nobs: float) -> float:
    """-2 llf + n_params log N, where N is the sample size."""
    return -2 * llf + n_params * math.log(nobs)


def sabic(llf: float, n_params: int, nobs: float) -> float:
    """Sclove's adjustment of BIC."""
    return bic(llf, n_params, (nobs + 2) / 24)


def icl(llf: float, n_params: int, nobs: float, uncertainty: float) -> float:
    """Biernacki, Celeux and Govaert's integrated completed likelihood, by the labels' entropy."""
    return bic(llf, n_params, nobs) + 2 * uncertainty


def cost_of_parameter(criterion: str, nobs: float) -> float | None:
    """What a criterion charges for each parameter, in log-likelihood, if that is all it does."""
    return BY_NAME[criterion](0.0, 1, nobs) / 2 if criterion in BY_NAME else None


BY_NAME: dict[str, Callable[[float, int, float], float]] = {
    "aic": aic,
    "bic": bic,
    "bic_groups": bic,
    "sabic": sabic,
}
