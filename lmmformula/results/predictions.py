"""What the results of all four models can predict."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lmmformula._arrays import Array
from lmmformula._typing import ComponentLabel, Given, NewRows
from lmmformula.design import limits
from lmmformula.prediction.effects import levels_of
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Predictor, Summarise
from lmmformula.prediction.rows import Rows
from lmmformula.records.specification import Specification


def _values(values: ArrayLike, argument: str) -> Array:
    try:
        if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            values = pd.Series(values).astype("Float64").to_numpy(float, na_value=np.nan)
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise ValueError(
            f"{argument} must be a number or a one-dimensional array of numbers. It comes first, "
            "and newdata second."
        )
    return array


class Predictions(ABC):
    """Every prediction keeps the index and length of its rows, with NaN where one is incomplete."""

    _spec: Specification

    @property
    @abstractmethod
    def _predictor(self) -> Predictor: ...

    def _table(
        self,
        columns: pd.Index,
        summarise: Summarise,
        component: ComponentLabel | None,
        rows: Rows,
        index: pd.Index,
    ) -> pd.DataFrame:
        limits.check_prediction(len(rows), len(columns))
        table = self._predictor.of(component).table(rows, summarise, len(columns))
        return pd.DataFrame(table, index, columns, copy=False)

    def predict(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.Series:
        """The conditional mean of each row.

        Parameters
        ----------
        newdata : DataFrame, optional
            A table with the formula's columns. By default, the rows of the fit.
        marginal : bool
            By default a row of a known group uses what the fit learnt about that group, and a row
            of a new group gets the average over groups: the marginal model. If True, all rows do.
        component : int or str, optional
            Predict from this component alone: its number from 1, or a label such as ``"comp2"``.
        **given
            ``groups``, ``offset``, ``exposure`` and (for the binomial family) ``trials`` for
            `newdata`, as vectors or column names. A model made from arrays also takes ``endog``,
            ``exog_common`` and the covariates of its mixing weights in that way. ``exog`` is
            statsmodels' name for `newdata`.

            A censored model predicts the underlying (latent) variable, or with ``observed=True``
            the variable as it is recorded. ``lower``, ``upper``, ``event``, ``truncated_lower``
            and ``truncated_upper`` replace the family's own for `newdata`.

        Returns
        -------
        pandas.Series
            With the index of `newdata`, and NaN for a row that has a missing value.

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> results = LatentMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
        ...     n_components=2,
        ... ).fit()
        >>> results.predict({"sqft": [1500, 1500], "zip": ["z95823", "new"]}).round(1).tolist()
        [12.1, 12.3]
        """
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return pd.Series(
            self._predictor.of(component).column(rows, Predictive.mean), index, name="mean"
        )

    def predict_density(
        self,
        y: ArrayLike,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """The density, or probability, of each value of `y` for each row.

        Parameters
        ----------
        y : float or array_like
            Values of the response.
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x values of `y`.

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> results = LatentMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
        ...     n_components=2,
        ... ).fit()
        >>> results.predict_density([11.5, 12.0, 12.5], {"sqft": 1500, "zip": "z95823"}).shape
        (1, 3)
        """
        grid = _values(y, "y")
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return self._table(
            pd.Index(grid, name="y"),
            lambda p: np.exp(p.logpdf(grid[:, None])),
            component,
            rows,
            index,
        )

    def predict_proba(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """The probability of each level of an ordered response, for each row.

        Parameters
        ----------
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x levels, by their labels.

        Examples
        --------
        >>> from lmmformula import GlobalMixture
        >>> data = {"stars": [1, 2, 2, 3, 3, 3, 3, 3]}
        >>> model = GlobalMixture.from_formula("stars ~ 1", data, family="ologit", n_components=1)
        >>> model.fit().predict_proba().iloc[0].round(3).to_dict()
        {1: 0.125, 2: 0.25, 3: 0.625}
        """
        recipe = self._spec.recipe
        labels = pd.Index(levels_of(recipe, "predict_proba"), name=recipe.response_name)
        values = recipe.level_values
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return self._table(
            labels, lambda p: np.exp(p.logpdf(values[:, None])), component, rows, index
        )

    def predict_cdf(
        self,
        y: ArrayLike,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """P(Y <= y) at each value of `y` for each row.

        Parameters
        ----------
        y : float or array_like
            Values of the response.
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x values of `y`.
        """
        grid = _values(y, "y")
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return self._table(
            pd.Index(grid, name="y"), lambda p: p.cdf(grid[:, None]), component, rows, index
        )

    def predict_survival(
        self,
        y: ArrayLike,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """P(Y > y) at each value of `y` for each row: the chance that a spell lasts longer.

        Parameters
        ----------
        y : float or array_like
            Durations, or other values of the response.
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x values of `y`.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, families
        >>> spells = {"weeks": [2, 3, 5, 10, 10], "ended": [1, 1, 1, 0, 0]}
        >>> family = families.Censored("exponential", event="ended")
        >>> model = GlobalMixture.from_formula("weeks ~ 1", spells, family=family, n_components=1)
        >>> model.fit().predict_survival([0, 10]).iloc[0].round(3).tolist()
        [1.0, 0.368]
        """
        grid = _values(y, "y")
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return self._table(
            pd.Index(grid, name="y"), lambda p: p.survival(grid[:, None]), component, rows, index
        )

    def predict_quantile(
        self,
        q: ArrayLike,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        component: ComponentLabel | None = None,
        **given: Given,
    ) -> pd.DataFrame:
        """The quantile at each probability of `q` for each row.

        Parameters
        ----------
        q : float or array_like
            Probabilities; 0.5 gives the median.
        newdata, marginal, component, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x probabilities.
        """
        levels = _values(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("q must lie between 0 and 1: the median is 0.5.")
        rows, index = self._predictor.of(component).read(newdata, marginal, given)
        return self._table(
            pd.Index(levels, name="q"),
            lambda p: np.array([p.quantile(v) for v in levels]),
            component,
            rows,
            index,
        )

    def log_score(
        self, newdata: NewRows | None = None, marginal: bool = False, **given: Given
    ) -> pd.Series:
        """Each row's log density at its own response. On held-out rows, a higher mean is better.

        A censored row gets the log probability of its range.

        Parameters
        ----------
        newdata, marginal, **given
            As in `predict`. `newdata` must also hold the response.

        Returns
        -------
        pandas.Series
        """
        rows, index = self._predictor.read(newdata, marginal, given, response=True)
        scores = self._predictor.column(rows, Predictive.log_likelihood)
        return pd.Series(scores, index, name="log_score")
