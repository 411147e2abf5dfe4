"""The results of the random intercept model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.estimation.intercept import options_of
from lmmformula.estimation.refits import simulate
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.names import (
    Parameter,
    distinct_names,
)
from lmmformula.likelihood.problem import Problem
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.records.covariance import Covariance
from lmmformula.records.estimates import FitOptions, InterceptEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import (
    Note,
    error_facts,
    on_regression,
)
from lmmformula.reporting.summary import Pairs, estimates_table
from lmmformula.reporting.tables import Table
from lmmformula.results.base import MakeModel
from lmmformula.results.parametric import ParametricResults

if TYPE_CHECKING:
    from lmmformula.models.random_intercept import RandomIntercept


def intercept_parameters(spec: Specification) -> list[Parameter]:
    """Those of a mixture with one component, named without its number."""
    found = spec.layout(1).parameters
    labels = distinct_names([parameter.label for parameter in found])
    return [
        parameter._replace(prefix="", component=None, label=label)
        for parameter, label in zip(found, labels, strict=True)
    ]


class RandomInterceptResults(ParametricResults[InterceptEstimates]):
    """The results of `RandomIntercept.fit`.

    A known group's predictive density averages over the posterior of its intercept, and a new
    group's over the prior.
    """

    _title = "Random Intercept Regression Results"
    model: RandomIntercept

    def __init__(
        self, spec: Specification, estimates: InterceptEstimates, make_model: MakeModel
    ) -> None:
        super().__init__(spec, estimates, make_model)
        self._errors = estimates.errors

    @property
    def _predictor(self) -> MixturePredictor:
        estimates = self._estimates
        return MixturePredictor(spec=self._spec, vector=estimates.vector, effects=estimates.effects)

    @property
    def _parameters(self) -> list[Parameter]:
        return intercept_parameters(self._spec)

    @property
    def _covariance(self) -> Covariance:
        return self._estimates.covariance

    @property
    def _search(self) -> tuple[FitOptions, dict[int, float]]:
        return options_of(self._errors), {1: self.bic}

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._estimates.llf

    @property
    def llf_mcse(self) -> float:
        """The error of the quadrature in `llf`; 0 for normal components, which need none."""
        return self._estimates.llf_mcse

    @property
    def converged(self) -> bool:
        """Whether the maximum was found."""
        return self._estimates.converged

    @property
    def n_components(self) -> int:
        """Always 1: the model has one regression."""
        return 1

    @property
    def random_effects(self) -> pd.Series | pd.DataFrame:
        """Each group's predicted intercept: its posterior mean, as a shift from the overall one.

        With `re_formula` it is groups x terms.
        """
        return self._effects_by_group(self._estimates.effects)

    @property
    def _maximised(self) -> tuple[Mixing, Problem | None]:
        return self._spec.mixing, self._spec.standardised.problem

    def _draw_anew(self, rng: np.random.Generator) -> Array:
        return simulate(
            self._spec, self._spec.mixing, self._spec.layout(1).unpack(self._vector), rng
        )

    def _without_data(self) -> tuple[Specification, InterceptEstimates]:
        estimates = replace(self._estimates, errors=self._estimates.errors.without_data())
        return self._spec.without_data(), estimates

    def _facts(self) -> Pairs:
        return [("Method:", "ML"), *error_facts(self._spec, self._estimates.errors)]

    def _tables(self, alpha: float, eform: bool) -> list[Table]:
        untested = sum(parameter.role != "own" for parameter in self._parameters)
        return [estimates_table(self._frame(alpha, eform), "", untested=untested)]

    def _notes(self) -> list[Note]:
        return on_regression(self._spec, self._estimates, self._parameters)
