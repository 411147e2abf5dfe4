"""The results of the random intercept model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lmmformula.likelihood.names import (
    Parameter,
    distinct_names,
)
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import (
    error_facts,
)
from lmmformula.reporting.summary import Pairs, estimates_table
from lmmformula.reporting.tables import Table
from lmmformula.results.fitted import FittedResults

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


class RandomInterceptResults(FittedResults):
    """The results of `RandomIntercept.fit`: a mixture of one component, under plainer names.

    A known group's predictive density averages over the posterior of its intercept, and a new
    group's over the prior.
    """

    _title = "Random Intercept Regression Results"
    model: RandomIntercept

    @property
    def _parameters(self) -> list[Parameter]:
        return intercept_parameters(self._spec)

    @property
    def random_effects(self) -> pd.Series | pd.DataFrame:
        """Each group's predicted intercept: its posterior mean, as a shift from the overall one.

        With `re_formula` it is groups x terms. With `outer_groups` or `spatial`, the intercept is
        the group's whole shift, with what it shares.
        """
        return self._effects_by_group()

    def _facts(self) -> Pairs:
        return [("Method:", "ML"), *error_facts(self._spec, self._errors)]

    def _tables(self, alpha: float, eform: bool) -> list[Table]:
        untested = sum(parameter.role != "own" for parameter in self._parameters)
        return [estimates_table(self._frame(alpha, eform), "", untested=untested)]
