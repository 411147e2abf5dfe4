"""What the results of the latent and the global mixture share."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Self, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, check_count
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import BootstrapKind, Column, Labels, NewRows, Progress, Seed
from lmmformula.design.limits import MAX_REFITS
from lmmformula.design.newdata import NewData
from lmmformula.estimation.candidates import problem_of
from lmmformula.estimation.refits import Refits
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.base import log_alpha_of, prior_pi
from lmmformula.likelihood.names import Parameter, component_labels
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.records.covariance import Covariance
from lmmformula.records.estimates import FitOptions, MixtureEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting import plots
from lmmformula.reporting.notes.fit import Note, error_facts
from lmmformula.reporting.notes.mixture import MixtureNotes
from lmmformula.reporting.summary import Pairs, mixture_tables, selection_table
from lmmformula.reporting.tables import Table
from lmmformula.results.classes import Classes
from lmmformula.results.resampling import BootstrapResults, bootstrap_results
from lmmformula.results.selection import SelectionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmmformula.reporting.canvas import AxesLike


class MixtureResults(Classes, SelectionResults):
    """A mixture's estimates at one K, and what follows from them."""

    @property
    def _layout(self) -> Layout:
        return self._spec.layout(self._k)

    @property
    def _parameters(self) -> list[Parameter]:
        return self._layout.parameters

    @property
    def _params(self) -> Params:
        return self._layout.unpack(self._vector)

    @property
    def _covariance(self) -> Covariance:
        return self._refits.covariance(self._k)

    @property
    def _predictor(self) -> MixturePredictor:
        return MixturePredictor.of_fit(self._spec, self._candidate)

    @property
    def _maximised(self) -> tuple[Mixing, Problem | None]:
        options, is_applied = self._estimates.options, self._estimates.applied
        return self._candidate.mixing, None if is_applied else problem_of(self._spec, options)

    def _draw_anew(self, rng: np.random.Generator) -> Array:
        return self._refits.simulate(self._k, rng)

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
        ``random_intercept="by_component"`` it is groups x components.
        """
        if self._candidate.effects is None:
            raise AttributeError("This model has no random intercept. Pass random_intercept=True.")
        return self._effects_by_group(self._candidate.effects)

    @property
    def responsibilities(self) -> pd.DataFrame | None:
        """The posterior probability that each row came from each component, rows x components.

        It uses all the responses of the row's group. None after `remove_data`.
        """
        resp, design = self._candidate.resp, self._spec.design
        return None if resp is None or design is None else self._by_component(resp, design.index)

    def apply(self, data: NewRows, **given: Column | None) -> Self:
        """These parameters on other data, with no refit.

        Every cluster of `data` gets weights, and any random effects, from its own rows there. The
        log-likelihood and residuals are those of `data`; the estimates and their covariance stay.

        Parameters
        ----------
        data : DataFrame
            With the response, the formula's columns and the groups.
        **given
            As in `predict`.

        Returns
        -------
        results
            Of the same class.
        """
        new = NewData(self._spec.recipe, data, given, "data")
        recipe = replace(self._spec.recipe, inputs=self._spec.recipe.inputs | new.offset_inputs)
        spec = replace(self._spec, recipe=recipe).on(new.design())
        estimates = MixtureEstimates(
            options=self._options_without_data,
            candidates={self._k: self._refits.evaluate(self._k, spec)},
            skipped={},
            cv={},
            applied=True,
        )
        return type(self)(spec, estimates, self._make_model)

    @property
    def _options_without_data(self) -> FitOptions:
        options = self._estimates.options
        return replace(options, errors=options.errors.without_data())

    def _without_data(self) -> tuple[Specification, MixtureEstimates]:
        # Every candidate's covariance is made first, since it cannot be made later.
        candidates = {
            k: replace(candidate, covariance=self._refits.covariance(k), resp=None)
            for k, candidate in self._estimates.candidates.items()
        }
        return self._spec.without_data(), replace(
            self._estimates, candidates=candidates, options=self._options_without_data
        )

    def remove_data(self) -> None:
        """Forget the rows of the fit. The summary, tests and predictions for new data remain.

        Notes
        -----
        Group labels, sizes and mixing weights, factor levels and transforms' states are kept.
        """
        super().remove_data()
        self._refits = Refits(spec=self._spec, estimates=self._estimates)

    def bootstrap(
        self,
        n_boot: int = 200,
        kind: BootstrapKind = "cluster",
        *,
        rng: Seed = 0,
        n_jobs: int | None = -1,
        progress: Progress = "auto",
    ) -> BootstrapResults:
        """Refit at this K on resampled data, starting from these estimates.

        Parameters
        ----------
        n_boot : int
            The number of refits.
        kind : {"cluster", "parametric"}
            Resample whole clusters, or simulate from the fit. The clusters are those of the fit's
            ``cov_kwds``, in one way only, or else the groups, or else the rows.
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> results = LatentMixture.from_formula(
        ...     "y ~ x", datasets.simulate_scenario(1), groups="group", n_components=2
        ... ).fit()
        >>> results.bootstrap(10)
        <BootstrapResults: 10 cluster refits, 0 failed>
        """
        check_choice("kind", kind, get_args(BootstrapKind))
        check_count("n_boot", n_boot, 2, MAX_REFITS)
        if kind == "cluster" and len(self._estimates.options.errors.ways) > 1:
            raise ValueError(
                "The errors are clustered in two ways, and resampling whole clusters can keep "
                "only one. Use bse, or bootstrap a fit that is clustered in one way."
            )
        with Runner(n_jobs, progress, "Bootstrap") as runner:
            draws = self._refits.bootstrap(self._k, kind, n_boot, as_seed(rng), runner)
        return bootstrap_results(draws, self.params, kind)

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

    def _notes(self) -> list[Note]:
        notes = MixtureNotes(
            spec=self._spec, estimates=self._estimates, covariance=self._covariance
        )
        return notes.all()
