"""The components one by one: their shares, means and rows, and the plots that compare them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha
from lmmformula._typing import Given, NewRows
from lmmformula.likelihood.names import component_labels
from lmmformula.prediction import components
from lmmformula.prediction.predictive import Predictive
from lmmformula.reporting import component_plots
from lmmformula.reporting.summary import estimates_frame
from lmmformula.results.estimated import Estimated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


def _by_component(values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, component_labels(len(values)), ["estimate", "se", "lower", "upper"])


class ByComponent(Estimated):
    """A model without a mixture counts as one component."""

    def component_shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each component's prior weight, averaged over the rows of the fit.

        The interval is made on the logit scale, so it stays between 0 and 1. The error is that of
        the parameters; the rows' covariates count as fixed. Binomial rows count by their trials.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By component, with the columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
        >>> results.component_shares()["estimate"].round(1).tolist()
        [0.6, 0.4]
        """
        check_alpha(alpha)
        return _by_component(components.shares(self._predictor, self._covariance, alpha))

    def component_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each component's predicted response, averaged over all the rows of the fit.

        The interval stays in the range that the family, and any bounds or trials, allow. The
        error is that of the parameters; the rows' covariates count as fixed.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By component, with the columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
        >>> results.component_means()["estimate"].round().tolist()
        [-1.0, 1.0]
        """
        check_alpha(alpha)
        return _by_component(components.means(self._predictor, self._covariance, alpha))

    def predict_responsibilities(
        self, newdata: NewRows | None = None, marginal: bool = False, **given: Given
    ) -> pd.DataFrame:
        """The probability that each row came from each component, given its response.

        Each row of `newdata` counts as one further row of its group. To let the rows of a new
        cluster inform each other, use ``apply(newdata).responsibilities``.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the response and the formula's columns. By default, the fit's own rows and their
            ``responsibilities``.
        marginal, **given
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Rows x components; NaN for a row with a missing value or an impossible response.

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
        >>> results.predict_responsibilities({"x": [-2, -2], "y": [-3, 3]}).round(2)
           comp1  comp2
        0    1.0    0.0
        1    0.0    1.0
        """
        rows, index = self._predictor.read(newdata, marginal, given, response=True)
        k = self._predictor.n_components
        if newdata is None and given.get("exog") is None and not marginal:
            # A group's weights already hold these responses, which must not count twice.
            values = np.array(getattr(self, "responsibilities", np.ones((len(rows), 1))))
        else:
            values = self._predictor.table(rows, Predictive.responsibilities, k)
        return pd.DataFrame(values, index, component_labels(k))

    def plot_components(
        self,
        x: str,
        *,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
        band: bool = False,
        observed: bool = False,
        alpha: float = 0.05,
    ) -> Figure:
        """The data against one variable, coloured by likeliest component, with each regression.

        A line is the component's predicted mean as `x` varies, averaged over the other variables
        in the rows that it accounts for. A binomial response is drawn as a proportion.

        Parameters
        ----------
        x : str
            A column that the model's terms use.
        ax, fig : optional
            Where to draw.
        band : bool
            Draw pointwise intervals about each line, at the level 1 - `alpha`.
        observed : bool
            Draw each class's mean response too, with rows weighted by their probabilities, at each
            value of `x` or in its tenths. Where a group has one label, its rows are joined.
        alpha : float
            For `band`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
        >>> len(results.plot_components("x").axes[0].lines)
        2
        """
        self._spec.require_data("plot_components")
        resp = self.predict_responsibilities().to_numpy()
        check_alpha(alpha)
        errors = (self._covariance, alpha) if band else None
        return component_plots.regressions(
            self._predictor, resp, x, band=errors, observed=observed, ax=ax, fig=fig
        )

    def plot_coef(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """The regressions' coefficients with their intervals: a panel each, a row a component.

        A coefficient without a standard error is drawn as a hollow point.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms, or single columns of them, to draw. By default, all.
        alpha : float
            The intervals have the level 1 - `alpha`.
        ax, fig : optional
            Where to draw. The coefficients share the first axes if there are too few.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from lmmformula import GlobalMixture, datasets
        >>> data = datasets.simulate_scenario(1)
        >>> results = GlobalMixture.from_formula("y ~ x", data, n_components=2).fit()
        >>> [axis.get_title() for axis in results.plot_coef().axes]
        ['Intercept', 'x']
        """
        frame = estimates_frame(self._vector, self._covariance.errors, self._names, alpha)
        return component_plots.coefficients(frame, self._parameters, terms, alpha, ax=ax, fig=fig)
