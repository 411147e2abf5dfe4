"""What the results of the latent and the global mixture share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._typing import Labels
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.mixing.base import log_alpha_of, prior_pi
from lmmformula.likelihood.names import component_labels
from lmmformula.reporting import plots
from lmmformula.reporting.notes.fit import error_facts
from lmmformula.reporting.summary import Pairs, mixture_tables, selection_table
from lmmformula.reporting.tables import Table
from lmmformula.results.classes import Classes
from lmmformula.results.selection import SelectionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


class MixtureResults(Classes, SelectionResults):
    """A mixture's estimates at one K, and what follows from them."""

    def _by_component(self, values: Array, index: pd.Index | list[str]) -> pd.DataFrame:
        return pd.DataFrame(values.T, index, component_labels(self._k), copy=True)

    def _by_group(self, values: Array | None) -> pd.DataFrame:
        if values is None:
            raise AttributeError("This model has no groups. Use prior_pi or responsibilities.")
        return self._by_component(values, self._spec.labels)

    @property
    def _gamma(self) -> pd.DataFrame:
        return self._by_component(self._params.gamma, list(self._layout.mixing.names))

    @property
    def coef(self) -> pd.DataFrame:
        """The regression coefficients, terms x components. Shared terms repeat across a row.

        A term that a component does not have is NaN.
        """
        spec = self._spec
        params = self._params
        kinds = self._spec.components
        n_own = len(spec.recipe.names["own"])
        values = np.full((self._k, n_own + len(params.common)), np.nan)
        values[spec.n_masses :, n_own:] = params.common
        for k, kind in enumerate(kind_of_each(len(kinds), self._k)):
            at = list(kinds[kind].positions)
            values[k, at] = params.coef[k, : len(at)]
        return self._by_component(values[:, spec.reported_columns], spec.exog_names)

    @property
    def shares(self) -> pd.Series:
        """The share of the rows that each component accounts for."""
        return pd.Series(self._candidate.shares, component_labels(self._k), copy=True)

    @property
    def prior_pi(self) -> pd.DataFrame:
        """The mixing weights that covariates alone predict, groups (or else rows) x components."""
        if self._candidate.log_alpha is not None:
            return self._by_group(prior_pi(self._candidate.log_alpha))
        design = self._spec.require_data("prior_pi")
        log_alpha = log_alpha_of(self._params.gamma, design.w.T)
        return self._by_component(prior_pi(log_alpha), design.index)

    @property
    def posterior_pi(self) -> pd.DataFrame:
        """Each group's expected mixing weights given its responses, groups x components."""
        return self._by_group(self._candidate.posterior_pi)

    @property
    def random_effects(self) -> pd.Series | pd.DataFrame:
        """The posterior mean of each group's effects, on the scale of the linear predictor.

        These are not the groups' levels, since groups also differ in their mixing weights: one
        with most rows in a high component is high even if its effect is negative. To compare or
        rank groups, use `group_estimates` with ``at=``.

        With `re_formula` it is groups x terms, before any ``group_scale``. With
        ``random_intercept="by_component"`` it is groups x components. With `outer_groups` or
        `spatial`, the intercept is the group's whole shift, with what it shares.
        """
        return self._effects_by_group()

    @property
    def responsibilities(self) -> pd.DataFrame | None:
        """The posterior probability that each row came from each component, rows x components.

        It uses all the responses of the row's group. None after `remove_data`.
        """
        resp, design = self._candidate.resp, self._spec.design
        return None if resp is None or design is None else self._by_component(resp, design.index)

    def plot_pi(
        self,
        groups: Labels | None = None,
        *,
        ax: AxesLike | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Each group's posterior weights, and how far they have moved from the prior by its size.

        Parameters
        ----------
        groups : list of labels, optional
            By default, all.
        ax, fig : optional
            Where to draw. A single `ax` gets the weights only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.pi(self.posterior_pi, self.prior_pi, self._spec, groups, ax=ax, fig=fig)

    def _facts(self) -> Pairs:
        options, evidence = self._estimates.options, self._candidate.evidence
        facts = [("Components:", str(self.n_components)), ("Method:", options.method)]
        if (mass := self._spec.recipe.inflate) is not None:
            facts.append(("Point mass:", f"at {mass:g}"))
        if options.prior:
            facts.append(("Prior:", options.prior))
        if self._spec.mixing.shares_label and self._k > 1:
            facts.append(("Entropy:", f"{self.entropy:.3f}"))
        if evidence.n_reached and self._k > 1:
            facts.append(("Reached by:", f"{evidence.n_reached} of {len(self.starts)} searches"))
        return [*facts, *error_facts(self._spec, options.errors)]

    def _tables(self, alpha: float, eform: bool) -> list[Table]:
        fit, of_groups = self._candidate, self._candidate.group_shares
        is_even = self._spec.mixing.shares_label and self._spec.design_effect == 1
        if of_groups is None and is_even and fit.posterior_pi is not None:  # as in older files
            of_groups = fit.posterior_pi.mean(axis=1)
        tables = mixture_tables(self._frame(alpha, eform), self._layout, fit.shares, of_groups)
        if len(self._estimates.candidates) > 1:
            criterion = self._estimates.options.criterion
            tables.append(selection_table(self.selection, self.n_components, criterion))
        return tables
