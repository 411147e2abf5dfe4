"""The notes on a Box-Cox power, and on the probability beyond the range of its transform."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula.exceptions import BoundaryWarning
from lmmformula.families import BoxCox
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Predictor
from lmmformula.prediction.rows import Rows
from lmmformula.records.power import ENOUGH_DIGITS, POWER_RANGE, box_cox_of, digits_kept
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import Note

_NEGLIGIBLE = 1e-3  # of the probability: less moves no rate by a tenth of a percentage point
_TRIED_ROWS = 500  # from which that share is found
_LIGHTER_TAIL = "Use quantiles and shares, or a power of at least 0, such as family='lognormal'."


def on_power(spec: Specification) -> Iterator[Note]:
    """How the power was chosen, and what a negative one means."""
    families = box_cox_of(spec)
    if spec.auto_power:
        power = families[spec.auto_power[0]].power
        yield Note(
            f"The Box-Cox power, {power:.4g}, maximises the likelihood of one regression. AIC and "
            "BIC count it, but standard errors and intervals take it as known."
        )
        if power in POWER_RANGE:
            yield Note(
                f"The Box-Cox power is at the end of the range searched, {POWER_RANGE[0]:g} to "
                f"{POWER_RANGE[1]:g}. The data may say little about it, as when the response "
                "varies little for its size. Pass a number as power=, or try another shift=.",
                BoundaryWarning,
            )
    if any(float(family.power) < 0 for family in families.values()):
        yield Note(
            "Under a negative Box-Cox power the response has, strictly, no mean. Means and Ginis "
            "leave out the far tail where it is too remote to matter, and are otherwise infinite "
            "or NaN."
        )


def _beyond_range(predictive: Predictive) -> Array:
    """3 x rows: the probability put at -shift, that put at infinity, and 1 if there is no mean."""
    response = replace(predictive.response, observed=False)
    out = np.zeros((3, len(response)))
    first = 0
    for distribution, eta, shape in predictive.batches:
        pi = predictive.pi[first : first + len(eta)]
        first += len(eta)
        if not isinstance(family := distribution.base, BoxCox):
            continue
        if float(family.power) >= 0:
            lowest = response.at(np.full(len(response), -family.shift))
            out[0] += (pi * distribution.cdf(lowest, eta, shape)).sum(axis=0)
        else:
            highest = response.at(np.full(len(response), np.finfo(float).max))
            out[1] += (pi * distribution.survival(highest, eta, shape)).sum(axis=0)
            has_no_mean = np.isinf(distribution.mean(response, eta, shape)) & (pi > 0)
            out[2] = np.maximum(out[2], has_no_mean.any(axis=0))
    return out


@numerics()
def on_range_of_transform(predictor: Predictor) -> tuple[str, ...]:
    """Warnings for a fit that puts probability beyond the transform's range, or loses digits.

    The rows of the fit are tried both in their own groups and in new ones, and the worse counts.
    """
    spec = predictor.spec
    if spec.design is None or not box_cox_of(spec):
        return ()
    at = np.arange(0, spec.n_rows, spec.n_rows // _TRIED_ROWS + 1)
    rows = Rows.of_fit(spec.design)[at]
    weights = None if spec.design.weights is None else spec.design.weights[at]
    shares = [
        np.average(predictor.table(each, _beyond_range, 3), axis=0, weights=weights)
        for each in (rows, rows.marginal())
    ]
    at_lowest, at_infinity, without_mean = np.max(shares, axis=0)
    name = spec.recipe.response_name
    remarks = []
    if at_lowest > _NEGLIGIBLE:
        remarks.append(
            f"The fit puts {at_lowest:.1%} of its probability below the range of the Box-Cox "
            f"transform. Predictions place it at the least value of {name!r}, which is -shift. "
            "Try more components, a larger shift= or a lower power=, or leave it out with "
            "families.Truncated and a lower bound of -shift."
        )
    if at_infinity > _NEGLIGIBLE:
        remarks.append(
            f"The fit puts {at_infinity:.1%} of its probability above the range of the Box-Cox "
            f"transform, where {name!r} is infinite. So are its mean, its highest quantiles and "
            f"that share of its draws. {_LIGHTER_TAIL}"
        )
    elif without_mean:
        remarks.append(
            f"The negative Box-Cox power gives {name!r} so heavy a tail that its mean does not "
            f"exist for {without_mean:.1%} of the rows, in their own groups or in new ones. Their "
            f"predicted means are infinite, and a Gini is NaN. {_LIGHTER_TAIL}"
        )
    if any(digits_kept(spec, family) < ENOUGH_DIGITS for family in box_cox_of(spec).values()):
        remarks.append(
            f"At this Box-Cox power, the values of {name!r} all transform to nearly the same "
            "number, so rounding may spoil predictions and their standard errors. Rescale the "
            "response, and any shift, so that its values are near 1."
        )
    return tuple(remarks)
