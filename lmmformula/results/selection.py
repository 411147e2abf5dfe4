"""How a mixture's fit was chosen: the candidates for K, and the searches at each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from lmmformula._messages import check_count
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import Progress, Seed
from lmmformula.design.limits import MAX_REFITS
from lmmformula.reporting import plots
from lmmformula.results.fitted import FittedResults
from lmmformula.results.resampling import ComponentsTest, components_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


class SelectionResults(FittedResults):
    """A mixture's results, with the evidence on K and on the maximum."""

    @property
    def candidates(self) -> dict[int, Self]:
        """The results at each K that was fitted."""
        return {
            self._spec.counted(k): type(self)(
                self._spec.at(k), self._estimates, self._make_model, self._refits
            )
            for k in self._estimates.candidates
        } | {self.n_components: self}

    @property
    def skipped(self) -> dict[int, str]:
        """The candidates that were not fitted, each with the reason."""
        return {self._spec.counted(k): why for k, why in self._estimates.skipped.items()}

    @property
    def starts(self) -> pd.DataFrame:
        """A row for each independent search, with its log-likelihood and how it ended.

        ``"chosen"`` and ``"duplicate"`` reached the reported maximum, and ``"converged"`` another.
        The log-likelihood is NaN for a search that collapsed or, on large data, ran on a sample.
        """
        return pd.DataFrame(self._candidate.evidence.starts).rename_axis("start")

    @property
    def history(self) -> pd.DataFrame:
        """The chosen search's best log-likelihood so far, by iteration.

        With a `prior` it includes the log prior, which `llf` does not.
        """
        return pd.DataFrame(self._candidate.evidence.history).set_index("iteration")

    @property
    def n_reached(self) -> int | None:
        """How many of the independent searches in `starts` ended at the reported maximum.

        None where there was no search: from a given start, or by the paper's algorithm.
        """
        return self._candidate.evidence.n_reached

    @property
    def icl(self) -> float:
        """The integrated completed likelihood: BIC plus a penalty for components that overlap."""
        return float(self.selection.loc[self.n_components, "icl"])

    @property
    def entropy(self) -> float:
        """How surely rows are assigned to components: 1 if with certainty, 0 if not at all."""
        return self._candidate.entropy(self._spec.n_units)

    def test_components(
        self,
        n_boot: int = 99,
        *,
        rng: Seed = 0,
        n_jobs: int | None = -1,
        progress: Progress = "auto",
    ) -> ComponentsTest:
        """Test this K against K + 1 by a parametric bootstrap of the likelihood ratio.

        Both models are searched for afresh on each simulated data set.

        Parameters
        ----------
        n_boot : int
            The number of simulated data sets. The smallest possible p-value is 1 / (`n_boot` + 1).
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        ComponentsTest
        """
        check_count("n_boot", n_boot, 1, MAX_REFITS)
        k = self._k
        with Runner(n_jobs, progress, "Testing") as runner:
            statistic, *draws = self._refits.likelihood_ratios(k, n_boot, as_seed(rng), runner)
        return components_test(statistic, np.array(draws), self.n_components)

    def plot_selection(self, *, ax: AxesLike | None = None, fig: Figure | None = None) -> Figure:
        """The criteria by K, with this fit's K marked.

        Parameters
        ----------
        ax, fig : optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.selection(
            self.selection, self.n_components, self._estimates.options.criterion, ax=ax, fig=fig
        )

    def plot_convergence(self, *, ax: AxesLike | None = None, fig: Figure | None = None) -> Figure:
        """The chosen search's log-likelihood by iteration, and where every search ended.

        Parameters
        ----------
        ax, fig : optional
            Where to draw. A single `ax` gets the trace only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        has_prior = self._estimates.options.prior is not None
        return plots.convergence(
            self.history, self.starts, self.llf, has_prior=has_prior, ax=ax, fig=fig
        )
