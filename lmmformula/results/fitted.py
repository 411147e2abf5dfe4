"""The fit at one K, and its refits: what the mixtures share with `RandomIntercept`."""

from __future__ import annotations

from dataclasses import replace
from typing import Self, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice, check_count
from lmmformula._random import as_seed
from lmmformula._runner import Runner
from lmmformula._typing import BootstrapKind, Column, NewRows, Progress, Seed
from lmmformula.design.limits import MAX_REFITS
from lmmformula.design.newdata import NewData
from lmmformula.estimation.candidates import problem_of
from lmmformula.estimation.refits import Refits
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.names import Parameter
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.records.covariance import Covariance
from lmmformula.records.estimates import Candidate, FitOptions, MixtureEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import Note
from lmmformula.reporting.notes.mixture import MixtureNotes
from lmmformula.results.base import MakeModel
from lmmformula.results.checks import Checks
from lmmformula.results.parametric import ParametricResults
from lmmformula.results.resampling import BootstrapResults, bootstrap_results


class FittedResults(Checks, ParametricResults[MixtureEstimates]):
    """The results at the one K of the specification. The estimates hold every candidate's."""

    def __init__(
        self,
        spec: Specification,
        estimates: MixtureEstimates,
        make_model: MakeModel,
        refits: Refits | None = None,
    ) -> None:
        super().__init__(spec, estimates, make_model)
        self._refits = refits or Refits(spec=spec, estimates=estimates)
        self._errors = estimates.options.errors

    @property
    def _k(self) -> int:
        """The number of components, a point mass included."""
        return self._spec.candidates[0]

    @property
    def _candidate(self) -> Candidate:
        return self._estimates.candidates[self._k]

    @property
    def _search(self) -> tuple[FitOptions, dict[int, float]]:
        if self._estimates.applied:
            raise ValueError("These results come from apply(). Ask the original results instead.")
        return self._estimates.options, self.selection["bic"].to_dict()

    @property
    def llf(self) -> float:
        """The log-likelihood, with the groups' weights and any random effects integrated out."""
        return self._candidate.llf

    @property
    def llf_mcse(self) -> float:
        """The numerical error of `llf`, from Monte Carlo or quadrature; 0 where it is exact."""
        return self._candidate.llf_mcse

    @property
    def converged(self) -> bool:
        """Whether the fit met its stopping rule."""
        return self._candidate.converged

    @property
    def n_components(self) -> int:
        """K, the number of regressions. A point mass is one component more."""
        return self._spec.counted(self._k)

    @property
    def selection(self) -> pd.DataFrame:
        """The log-likelihood and the criteria at each K that was fitted, indexed by K."""
        table = self._estimates.selection(self._spec)
        return table.set_axis(table.index - self._spec.n_masses)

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

    def _replicate_predictor(self, rng: np.random.Generator) -> MixturePredictor | None:
        spec = self._spec
        if spec.labels is None or (self._k == 1 and not spec.effects):
            return None
        return MixturePredictor.of_fit(*self._refits.replicate(self._k, rng))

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
        spec = replace(spec, source=new.source)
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
        self._sites = None
        self._refits = Refits(spec=self._spec, estimates=self._estimates)
        self._errors = self._estimates.options.errors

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
            ``cov_kwds``, in one way only, or else the groups, or else the rows. With strata, n - 1
            of each stratum's n clusters are drawn, and weighted by n / (n - 1) (Rao and Wu).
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

    def _notes(self) -> list[Note]:
        notes = MixtureNotes(
            spec=self._spec,
            estimates=self._estimates,
            covariance=self._covariance,
            parameters=self._parameters,
        )
        return notes.all()
