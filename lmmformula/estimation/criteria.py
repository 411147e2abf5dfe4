"""The information criteria, as in the paper's section 2.2. Lower is better."""

import math
from collections.abc import Callable


def aic(llf: float, n_params: int, nobs: float) -> float:
    """-2 llf + 2 n_params."""
    return -2 * llf + 2 * n_params


def bic(llf: float, n_params: int, nobs: float) -> float:
    """-2 llf + n_params log N, where N is the sample size."""
    return -2 * llf + n_params * math.log(nobs)


BY_NAME: dict[str, Callable[[float, int, float], float]] = {"aic": aic, "bic": bic}
