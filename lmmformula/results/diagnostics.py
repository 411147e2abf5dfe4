"""How well a model fits its own rows: residuals and densities, and their plots."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from lmmformula._messages import check_alpha
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula._typing import Labels
from lmmformula.design.frames import as_mapping
from lmmformula.prediction.groups import estimates
from lmmformula.prediction.groups.cautions import warn_of_few_draws
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import Summarise
from lmmformula.prediction.rows import Rows
from lmmformula.reporting import density_plot, plots
from lmmformula.results.simulation import Simulation
from lmmformula.results.statsmodels_bases import hide_from_stargazer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


_BAND_DRAWS = 400
_LEAST_TAIL = 1e-16  # of a cdf value, so that its normal score is finite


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
        uniforms = stream(0, "residuals").random(len(design.response))
        levels = self._predictor.uniform_residuals(Rows.of_fit(design), uniforms)
        scores = ndtri(np.clip(levels, _LEAST_TAIL, 1 - _LEAST_TAIL))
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

    def plot_diagnostics(self, *, ax: AxesLike | None = None, fig: Figure | None = None) -> Figure:
        """Quantile residuals: a normal Q-Q plot, a histogram, and against the fitted values' rank.

        Each row is one point, whatever its weight.

        Parameters
        ----------
        ax, fig : optional
            Where to draw. A single `ax` gets the Q-Q plot only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._spec.require_data("plot_diagnostics")
        return plots.diagnostics(self.resid_quantile, self.fittedvalues, ax=ax, fig=fig)
