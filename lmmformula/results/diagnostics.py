"""How well a model fits its own rows: residuals and densities, and their plots."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, suggest
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula._typing import Labels
from lmmformula.design import columns
from lmmformula.design.frames import as_mapping
from lmmformula.prediction.groups import estimates
from lmmformula.prediction.groups.cautions import warn_of_few_draws
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Predictor, Summarise
from lmmformula.prediction.rows import Rows
from lmmformula.reporting import density_plot, residual_plot
from lmmformula.reporting.residual_plot import Residuals
from lmmformula.results.simulation import Simulation
from lmmformula.results.statsmodels_bases import hide_from_stargazer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


_BAND_DRAWS = 400
_REPLICATES = 20  # data sets from which the residuals' bands are estimated
_LEAST_TAIL = 1e-16  # of a cdf value, so that its normal score is finite


def quantile_residuals(predictor: Predictor, rng: np.random.Generator) -> Array:
    """The normal quantile of each of the predictor's own rows' cdf, randomised over any jump."""
    rows = Rows.of_fit(predictor.spec.require_data("resid_quantile"))
    levels = predictor.uniform_residuals(rows, rng.random(len(rows)))
    return ndtri(np.clip(levels, _LEAST_TAIL, 1 - _LEAST_TAIL))


class Diagnostics(Simulation):
    """All of these need the rows of the fit."""

    def _of_fit(self, name: str, summarise: Summarise) -> pd.Series | None:
        if (design := self._spec.design) is None:
            return None
        values = self._predictor.column(Rows.of_fit(design), summarise)
        return pd.Series(values, design.index, name=name)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The conditional mean of each row of the fit. None after `remove_data`."""
        return self._of_fit("fittedvalues", Predictive.mean)

    @property
    def resid(self) -> pd.Series | None:
        """The response less `fittedvalues`. None after `remove_data`.

        A censored row counts as its bound, or the middle of its interval: see `resid_quantile`.
        """
        if self._spec.design is None:
            hide_from_stargazer("resid")
        return self._of_fit("resid", lambda p: p.response.y - p.mean())

    @property
    def resid_quantile(self) -> pd.Series | None:
        """Quantile residuals, which are near standard normal if the model is right.

        Each is the normal quantile of the row's cdf at its own response. They are randomised, with
        a fixed seed, for counts, point masses and censored rows. None after `remove_data`.
        """
        if (design := self._spec.design) is None:
            return None
        scores = quantile_residuals(self._predictor, stream(0, "residuals"))
        return pd.Series(scores, design.index, name="resid_quantile")

    def plot_density(
        self,
        groups: Labels | None = None,
        *,
        y: ArrayLike | None = None,
        at: Mapping[str, object] | None = None,
        others: Mapping[str, Diagnostics] | None = None,
        band: bool = False,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Groups' densities, averaged over their own rows, against the marginal model and the data.

        The averages and the histogram use any frequency or sampling weights. A sample of 1,000
        rows stands for a larger group; `predict_density` gives every row's density.

        Parameters
        ----------
        groups : label or list of labels, optional
            One panel each. By default, six groups from small to large.
        y : array_like, optional
            The values of the response to draw at.
        at : mapping, optional
            Columns to hold at one value each, such as ``{"age": 40}``, wherever the model reads
            them. The data are then not drawn.
        others : mapping, optional
            Other results, fitted to the same rows, to draw too, by name.
        band : bool
            Shade an interval for the group's own density at each value, as `group_estimates` makes
            them.
        alpha : float
            The band has the level 1 - `alpha`.
        ax, fig : optional
            Where to draw. Groups share the axes if there are too few.

        Returns
        -------
        matplotlib.figure.Figure
        """
        named = {} if others is None else as_mapping(others, "others", "{'plain': results}")
        rivals = {name: other._predictor for name, other in named.items()}
        at = None if at is None else as_mapping(at, "at", "{'age': 40}")
        check_alpha(alpha)
        with Runner(-1) as runner:
            ends = None
            if band:
                joint = self._joint("band=True", _BAND_DRAWS, 0, runner)
                warn_of_few_draws(alpha, _BAND_DRAWS, can_choose=False)
                ends = partial(estimates.band, joint, runner, alpha)
            return density_plot.plot(
                self._predictor, groups, y=y, at=at, others=rivals, band=ends, ax=ax, fig=fig
            )

    def _replicate_predictor(self, rng: np.random.Generator) -> Predictor | None:
        """The predictor, at these estimates, of a data set that is simulated from them.

        It is None where nothing is learnt of a group beyond the estimates, so that a right model's
        residuals are independent and standard normal.
        """
        return None

    def _replicate(self, number: int, fitted: Array, wants_fitted: bool) -> Residuals:
        """The residuals of one data set from a right model. `fitted` are the real fitted values."""
        rng = stream(0, "residual bands", number)
        if (predictor := self._replicate_predictor(rng)) is None:
            return Residuals(scores=rng.standard_normal(len(fitted)), against=fitted)
        if wants_fitted:
            rows = Rows.of_fit(predictor.spec.require_data("plot_diagnostics"))
            fitted = predictor.column(rows, Predictive.mean)
        return Residuals(scores=quantile_residuals(predictor, rng), against=fitted)

    def _regressor(self, x: str | ArrayLike) -> tuple[str, Array]:
        """The label of `x`, and its values in the rows of the fit."""
        spec = self._spec
        design = spec.require_data("plot_diagnostics")
        names = spec.recipe.names["own"] + spec.recipe.names["common"]
        if not isinstance(x, str):
            label = str(getattr(x, "name", None) or "x")
            column = design.aligned(x, "x")
        elif x in design.table:
            label = x
            column = design.table[x][design.keep]
        elif x in names:
            return x, design.x[:, names.index(x)]
        else:
            raise ValueError(
                f"x: the model has no column {x!r}.{suggest(x, [*design.table, *names])} For one "
                "that it does not use, pass the values themselves."
            )
        if column.dtype.kind not in "biuf":
            raise ValueError(f"x must hold numbers, but {label!r} holds {columns.kind_of(column)}.")
        values = columns.as_numbers(column, label)
        if not np.isfinite(values).all():
            raise ValueError(f"x: {label!r} is missing or infinite in some rows of the fit.")
        return label, values

    def plot_diagnostics(
        self,
        *,
        x: str | ArrayLike | None = None,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Quantile residuals: a normal Q-Q plot, a histogram, and against the fitted values' rank.

        Each panel shades the band in which a right model's residuals lie, 95% of the time at each
        point. It comes from 20 data sets that are simulated from the fit, whose groups are learnt
        anew. Each row is one point, whatever its weight. With weights there is no band, since
        simulated rows are not sampled or tallied as these were.

        Parameters
        ----------
        x : str or array_like, optional
            A numeric column or term of the model, or any values for its rows. The last panel is
            then against that.
        ax, fig : optional
            Where to draw. A single `ax` gets the Q-Q plot only or, with `x`, the last panel only.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = RandomIntercept.from_formula("price ~ sqft", sales, groups="zip").fit()
        >>> results.plot_diagnostics(x="sqft").axes[2].get_xlabel()
        'sqft'
        """
        self._spec.require_data("plot_diagnostics")
        label, against = (None, np.asarray(self.fittedvalues)) if x is None else self._regressor(x)
        observed = Residuals(scores=np.asarray(self.resid_quantile), against=against)
        count = 0 if self._spec.weighting else _REPLICATES
        tasks = [(number, against, x is None) for number in range(count)]
        with Runner(-1) as runner:
            simulated = runner.map(self._replicate, tasks)
        return residual_plot.plot(observed, simulated, label, ax=ax, fig=fig)
