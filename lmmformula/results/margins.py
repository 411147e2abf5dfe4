"""Functions of the parameters with their standard errors: predictions, effects, and the user's."""

import re
from collections.abc import Callable, Mapping

import pandas as pd

from lmmformula._numerics import numerics
from lmmformula._typing import ComponentLabel, Given, NewRows, ParamsLike
from lmmformula.prediction.effects import EffectMethod, Margin, marginal_effects
from lmmformula.prediction.scenarios import At
from lmmformula.results.delta import DeltaMethodResults, delta_results
from lmmformula.results.effects import MarginalEffects, PredictionResults
from lmmformula.results.estimated import Estimated

_IS_LOG = re.compile(r"(\w+\.)?log(1p|2|10)?\(")


class Margins(Estimated):
    """Every error here is by the delta method, from the fit's own covariance."""

    def get_prediction(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> PredictionResults:
        """Predicted means, their standard errors, and prediction intervals.

        The standard error reflects the uncertainty of the parameters. A known group's own weights,
        or intercept, are held at their estimates. The prediction interval is two quantiles of the
        predictive distribution at the estimates. The interval for the mean stays in the range that
        the family, and the row's bounds or trials, allow.

        Parameters
        ----------
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        predictor = self._predictor.of(component)
        rows, index = predictor.read(newdata, marginal, given)
        return PredictionResults(predictor, self._covariance, rows, index)

    def get_margeff(
        self,
        at: At = "overall",
        method: EffectMethod = "dydx",
        *,
        atexog: Mapping[str, object] | None = None,
        dummy: bool = False,
        quantile: float | None = None,
        component: ComponentLabel | None = None,
        observed: bool | None = None,
        level: object = None,
    ) -> MarginalEffects:
        """The effect of each variable on the marginal model's mean, or on one of its quantiles.

        A variable acts through all its transforms and interactions, and through the weights if it
        is one of their covariates. A factor or bool gets the change from its reference level. For
        a binomial response the effects are on the probability, and rows count by their trials.
        Offsets and exposures are held fixed.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the effects over the rows of the fit, or take them where every variable is at
            its mean or median. Transforms follow their variable: ``np.log(x)`` is the log of the
            mean of ``x``. A factor is at its levels' shares, or at its most frequent level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity: an ``e`` takes the log of the
            prediction ``y`` or of the variable ``x``. A factor has no log, and keeps its change.
        atexog : mapping, optional
            Variables to hold at one value each, by name. The others follow `at`. A bound, offset,
            exposure or number of trials that is read from such a column is held with it.
        dummy : bool
            Also treat a numeric column of 0 and 1 as a change from 0 to 1.
        quantile : float, optional
            Give the effects on this conditional quantile of a continuous response.
        component : int or str, optional
            Give the effects within this component: its number from 1, or its label.
        observed : bool, optional
            For a censored response, True gives the effects on the variable as it is recorded. By
            default they are on the underlying variable.
        level : label, optional
            For an ordered response, give the effects on the probability of this level.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> results = GlobalMixture.from_formula(
        ...     "price ~ np.log(sqft) + type", datasets.load_sacramento(), family="lognormal",
        ...     n_components=2,
        ... ).fit()
        >>> list(results.get_margeff().margeff.index)
        ['sqft', 'type[T.Multi_Family]', 'type[T.Residential]']
        >>> top = results.get_margeff("median", "eyex", atexog={"sqft": 2000}, quantile=0.9)
        >>> bool(0.5 < top.margeff["sqft"] < 1.5)
        True
        """
        margin = Margin(
            at=at,
            method=method,
            atexog=atexog,
            quantile=quantile,
            dummy=dummy,
            observed=observed,
            level=level,
        )
        predictor = self._predictor.of(component)
        with numerics():
            effects, notes = marginal_effects(predictor, self._covariance, margin)
        response = self._spec.recipe.response_name
        if margin.log_y and _IS_LOG.match(response):
            instead = "dy" + method[2:]
            notes = [
                *notes,
                f"{response} is a log already, and {method!r} takes its log again. For the "
                f"proportional effect on the variable itself, use method={instead!r}.",
            ]
        if predictor.component is not None:
            response += f" in component {predictor.component + 1}"
        return MarginalEffects(effects, margin, response, notes)

    def delta_method(self, func: Callable[[pd.Series], ParamsLike]) -> DeltaMethodResults:
        """Estimate any smooth function of the parameters, with its errors and a joint test.

        Parameters
        ----------
        func : callable
            Takes a Series like `params`. Returns a number, or several: a dict or Series names
            them. It must compute from its argument, since anything else counts as known.

        Returns
        -------
        DeltaMethodResults
            The error is NaN for a value that is not identified.

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> results = RandomIntercept.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip"
        ... ).fit()
        >>> ratio = results.delta_method(lambda p: {"ratio": p["sigma_group"] / p["sigma"]})
        >>> bool(ratio.conf_int().loc["ratio", 0] > 0.5)
        True
        """
        return delta_results(func, self._vector, self._names, self._covariance)
