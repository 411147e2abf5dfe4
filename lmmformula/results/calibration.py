"""How well the predicted distributions match the responses of held-out rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lmmformula._random import as_seed
from lmmformula._typing import Given, NewRows, Seed
from lmmformula.prediction.crps import crps
from lmmformula.reporting import plots
from lmmformula.results.predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


class Calibration(Predictions):
    """The rows of the fit have shaped their groups' distributions, so they flatter the model."""

    def pit(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        rng: Seed = 0,
        **given: Given,
    ) -> pd.Series:
        """Each row's cdf at its own response. On held-out rows it is uniform if the model is right.

        Parameters
        ----------
        newdata, marginal, **given
            As in `predict`. `newdata` must also hold the response.
        rng : int or numpy.random.Generator
            The seed. A count, a point mass or a censored row gets a random point of the cdf's
            rise over its value or range. That point follows from the seed and the row's label and
            values, so rows may be scored together or one call at a time.

        Returns
        -------
        pandas.Series
        """
        rows, index = self._predictor.read(newdata, marginal, given, response=True)
        uniforms = rows.uniforms(index, as_seed(rng))
        return pd.Series(self._predictor.uniform_residuals(rows, uniforms), index, name="pit")

    def crps(
        self, newdata: NewRows | None = None, marginal: bool = False, **given: Given
    ) -> pd.Series:
        """Each row's continuous ranked probability score. A lower held-out mean is better.

        It is in the response's units, and would be the absolute error of a prediction that had no
        spread. An outlier moves it less than it does `log_score`.

        Parameters
        ----------
        newdata, marginal, **given
            As in `predict`. `newdata` must also hold the response. If any row is censored, pass
            ``observed=True``, which scores the variable as it is recorded.

        Returns
        -------
        pandas.Series
        """
        rows, index = self._predictor.read(newdata, marginal, given, response=True)
        response = rows.response
        if not response.observed and (count := (response.is_censored & rows.usable).sum()):
            cure = "Use log_score" if response.lower is None else "Pass observed=True"
            raise ValueError(
                f"crps needs each row's value, but {self._spec.recipe.response_name!r} is censored "
                f"in {count} of them. {cure}."
            )
        return pd.Series(self._predictor.column(rows, crps), index, name="crps")

    def plot_calibration(
        self,
        newdata: NewRows | None = None,
        marginal: bool = False,
        *,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
        **given: Given,
    ) -> Figure:
        """A histogram of `pit`, and how often the central prediction intervals hold the response.

        Each row is one point, whatever its weight. The bands hold 95% at each point if the model
        is right and the rows are independent; rows that share a group vary more.

        Parameters
        ----------
        newdata, marginal, **given
            As in `pit`.
        ax, fig : optional
            Where to draw. A single `ax` gets the histogram only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        levels = self.pit(newdata, marginal, rng=0, **given).dropna().to_numpy()
        if not len(levels):
            raise ValueError("newdata has no complete row. It needs the response too.")
        return plots.calibration(levels, ax=ax, fig=fig)
