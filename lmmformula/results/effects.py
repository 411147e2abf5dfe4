"""Predictions and average marginal effects, with standard errors by the delta method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, check_choice
from lmmformula.design.scenarios import Scenarios
from lmmformula.estimation.parallel import numerics
from lmmformula.results.rows import Rows, read_rows
from lmmformula.results.summary import estimates_frame, estimates_table
from lmmformula.results.tables import Summary


class PredictionResults:
    """Predicted means with their uncertainty, from ``results.get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
    """

    def __init__(
        self, mean: pd.Series, errors: pd.Series, quantile: Callable[[float], Array]
    ) -> None:
        self.predicted_mean, self.se_mean, self._quantile = mean, errors, quantile

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The interval for the mean or, with `obs`, for a new observation."""
        check_alpha(alpha)
        if obs:
            bounds = np.column_stack([self._quantile(alpha / 2), self._quantile(1 - alpha / 2)])
        else:
            mean, errors = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
            bounds = estimates_frame(mean, errors, range(len(mean)), alpha).to_numpy()[:, -2:]
        return pd.DataFrame(bounds, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and interval, and the prediction interval."""
        parts = (
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        )
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(parts), self.predicted_mean.index, names)


def get_prediction(
    self: Any, newdata: Any = None, marginal: bool = False, **given: Any
) -> PredictionResults:
    """Predicted means, their standard errors, and prediction intervals.

    The standard error reflects the uncertainty of the parameters. A known group's own weights,
    or intercept, are held at their estimates. The prediction interval is two quantiles of the
    predictive distribution at the estimates.

    Returns
    -------
    PredictionResults
    """
    rows, index = read_rows(self.model, newdata, marginal, given)
    covariance = self._covariance

    def errors(_: Any, part: Rows) -> Array:
        return covariance.delta_method(lambda v: self._predictive(part, v).mean(), self._vector)

    return PredictionResults(
        pd.Series(self._each(rows, lambda p, _: p.mean())[:, 0], index, name="mean"),
        pd.Series(self._each(rows, errors)[:, 0], index, name="mean_se"),
        lambda q: self._each(rows, lambda p, _: p.quantile(q))[:, 0],
    )


class MarginalEffects:
    """Average marginal effects, from ``results.get_margeff``.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : pandas.Series
    """

    def __init__(self, effects: dict[str, tuple[float, float]], response: str) -> None:
        self._frame = pd.DataFrame(effects.values(), list(effects), ["dy/dx", "se"], dtype=float)
        self._response = response
        frame = self.summary_frame()
        self.margeff, self.margeff_se, self.tvalues, self.pvalues = (
            frame[c] for c in frame.columns[:4]
        )

    def _estimates(self, alpha: float) -> pd.DataFrame:
        values, errors = self._frame.to_numpy().T
        return estimates_frame(values, errors, self._frame.index, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, in statsmodels' columns."""
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self._estimates(alpha).set_axis(names, axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals at the level 1 - `alpha`."""
        return self._estimates(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table to print."""
        frame = self._estimates(alpha).rename(columns={"coef": "dy/dx"})
        table = estimates_table(frame, f"Average marginal effects on the mean of {self._response}")
        return Summary(
            [table],
            [
                "A row name[T.level] is the change from the first level. Any offset or exposure "
                "is held fixed."
            ],
        )


def _changes(results: Any, dummy: bool) -> Iterator[tuple[str, Rows, Rows, Array | float]]:
    design = results.model._require_data("get_margeff")
    rows = Rows.of_fit(design).marginal()
    rows = replace(rows, trials=np.ones(len(rows)))
    for name, low, high, distance in Scenarios(results.model._recipe, design).changes(dummy):
        yield name, replace(rows, x=low[0], w=low[1]), replace(rows, x=high[0], w=high[1]), distance


def get_margeff(
    self: Any, at: str = "overall", method: str = "dydx", *, dummy: bool = False
) -> MarginalEffects:
    """Average marginal effects of each variable on the marginal model's mean.

    A variable acts through all its transforms and interactions, and through the weights if it
    is one of their covariates. A factor or bool gets the change from its first level. For a
    binomial response the effects are on the probability. Offsets and exposures are held fixed.

    Parameters
    ----------
    at, method : str
        As in statsmodels; only ``"overall"`` and ``"dydx"`` are offered.
    dummy : bool
        Also treat a numeric column of 0 and 1 as a change from 0 to 1.

    Returns
    -------
    MarginalEffects
    """
    check_choice("at", at, ["overall"])
    check_choice("method", method, ["dydx"])
    effects, covariance = {}, self._covariance
    with numerics():
        for name, low, high, distance in _changes(self, dummy):

            def effect(
                v: Array, low: Rows = low, high: Rows = high, distance: Any = distance
            ) -> Any:
                rise = self._predictive(high, v).mean() - self._predictive(low, v).mean()
                return np.mean(rise / distance)

            effects[name] = (
                effect(self._vector),
                float(covariance.delta_method(effect, self._vector)),
            )
    if not effects:
        raise ValueError("The model has no variables, so it has no marginal effects.")
    return MarginalEffects(effects, self.model.endog_names)
