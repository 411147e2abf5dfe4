"""Exponentiated coefficients, and what they mean under each link."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmmformula.families import Family
from lmmformula.families.links import PositiveMean
from lmmformula.families.wrappers import layers
from lmmformula.likelihood.names import Parameter
from lmmformula.records.specification import Specification
from lmmformula.reporting.summary import EXPONENTIATED

_MEANINGS = {
    "log": "a ratio of means",
    "logit": "an odds ratio",
    "cloglog": "a hazard ratio",
    "cumulative logit": "an odds ratio",
}


def _meaning(family: Family) -> str:
    """What exp of a regression's coefficient is; an error where it is nothing."""
    link = "log" if family.name == "lognormal" else getattr(family, "link", "identity")
    if link in _MEANINGS:
        return _MEANINGS[link]
    if link != "identity" or isinstance(family, PositiveMean):
        raise ValueError(
            f"eform=True has no meaning under the {link} link, where exp of a coefficient is no "
            "ratio. Use get_margeff(method='eydx') for proportional effects."
        )
    # Only the user knows whether a column holds logs, or what a family of their own does.
    return f"a ratio only if the {'response' if family.location else 'linear predictor'} is a log"


def _meanings(spec: Specification) -> list[str]:
    return list(dict.fromkeys(_meaning(layers(family)[1]) for family in spec.families))


def exponentiated(
    frame: pd.DataFrame, parameters: Sequence[Parameter], spec: Specification
) -> pd.DataFrame:
    """An `estimates_frame` with exp of its coefficients. Spreads and all tests stay as they are."""
    _meanings(spec)  # refuses a link under which exp means nothing
    value, error, z, p, low, high = frame.to_numpy().T
    with np.errstate(all="ignore"):
        ratios = np.column_stack(
            [np.exp(value), np.exp(value) * error, z, p, np.exp(low), np.exp(high)]
        )
    is_coefficient = np.array([[p.is_coefficient] for p in parameters])
    values = np.where(is_coefficient, ratios, frame)
    return pd.DataFrame(values, frame.index, [EXPONENTIATED, *frame.columns[1:]])


def note(spec: Specification) -> str:
    """How to read a summary's exponentiated coefficients."""
    text = f"In a regression, {EXPONENTIATED} is {' or '.join(_meanings(spec))}."
    if max(spec.candidates, default=1) > 1:
        odds = "the odds against component 1" if spec.mixing.logit else "alpha"
        text += f" In the mixing weights, it multiplies {odds}."
    return f"{text} Its error is by the delta method, and z tests that it is 1."
