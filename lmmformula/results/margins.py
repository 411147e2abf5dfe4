"""Functions of the parameters with their standard errors: predictions, effects, and the user's."""

from collections.abc import Callable, Mapping, Sequence
from typing import get_args

import pandas as pd

from lmmformula._messages import check_choice, check_count, warn
from lmmformula._numerics import numerics
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import ComponentLabel, Given, NewRows, ParamsLike, Seed, Uncertainty
from lmmformula.design.frames import as_mapping
from lmmformula.design.limits import MAX_DRAWS
from lmmformula.exceptions import LmmWarning
from lmmformula.prediction.effects import EffectMethod, Margin, marginal_effects
from lmmformula.prediction.scenarios import At
from lmmformula.results.delta import DeltaMethodResults, delta_results
from lmmformula.results.effects import MarginalEffects, PredictionResults
from lmmformula.results.groups import ByGroup


class Margins(ByGroup):
    """Errors here are by the delta method, from the fit's own covariance, unless they say not."""

    def get_prediction(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        uncertainty: Uncertainty | None = None,
        draws: int = 1000,
        rng: Seed = 0,
        **given: Given,
    ) -> PredictionResults:
        """Predicted means, their standard errors, and prediction intervals.

        The prediction interval is two quantiles of the predictive distribution: at the estimates,
        or with ``uncertainty="group"`` averaged over draws of the parameters. The interval for the
        mean stays in the range that the family, and the row's bounds or trials, allow.

        Parameters
        ----------
        newdata, marginal, component, **given
            As in `predict`.
        uncertainty : {"parameters", "group"}, optional
            What the mean's error and interval allow for. With ``"parameters"``, a known group's
            weights and random effects are held at their estimates, so the interval is not for that
            group's own true mean. With ``"group"`` it is, as in `group_estimates`. The default is
            ``"parameters"``, with a warning if a row is of a known group.
        draws, rng
            For ``"group"``, as in `group_estimates`.

        Returns
        -------
        PredictionResults
        """
        predictor = self._predictor.of(component)
        rows, index = predictor.read(newdata, marginal, given)
        if uncertainty is not None:
            check_choice("uncertainty", uncertainty, get_args(Uncertainty))
        elif (rows.codes >= 0).any() and self._groups_differ(component):
            warn(
                "mean_se and mean_ci hold each known group's weights and random effects at their "
                "estimates, so they are not for its own true mean. Pass uncertainty='group' for "
                "that, or uncertainty='parameters' for these without a warning.",
                LmmWarning,
            )
        if uncertainty != "group":
            return PredictionResults(predictor, self._covariance, rows, index)
        if component is not None:
            raise ValueError(
                "uncertainty='group' is for a group's mean over all its components. Leave "
                "component out, or pass uncertainty='parameters'."
            )
        with Runner(-1) as runner:
            count = check_count("draws", draws, 2, MAX_DRAWS)
            joint = self._joint("uncertainty='group'", count, as_seed(rng), runner)
        return PredictionResults(predictor, self._covariance, rows, index, joint)

    def _groups_differ(self, component: ComponentLabel | None) -> bool:
        return bool(self._spec.effects) or (component is None and self._predictor.n_components > 1)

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
        variables: str | Sequence[str] | None = None,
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
        variables : str or list of str, optional
            Give the effects of only these columns, in this order.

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
            atexog=None if atexog is None else as_mapping(atexog, "atexog", "{'age': 40}"),
            quantile=quantile,
            dummy=dummy,
            observed=observed,
            level=level,
            variables=variables,
        )
        predictor = self._predictor.of(component)
        with numerics():
            effects, notes = marginal_effects(predictor, self._covariance, margin)
        response = self._spec.recipe.response_name
        if margin.log_y and self._spec.recipe.response_is_log:
            instead = "dy" + method[2:]
            notes = [
                *notes,
                f"{response} is a log already, and {method!r} takes its log again. For the "
                f"proportional effect on the variable itself, use method={instead!r}.",
            ]
        if predictor.component is not None:
            response += f" in component {predictor.component + 1}"
        return MarginalEffects(effects, margin, response, notes, self._spec.nobs)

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
