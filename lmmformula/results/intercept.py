"""The results of the random intercept model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.estimation.information import Covariance
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning
from lmmformula.results.base import Note
from lmmformula.results.distribution import Predictive
from lmmformula.results.inference import ParametricResults
from lmmformula.results.rows import Rows
from lmmformula.results.summary import Pairs, estimates_table
from lmmformula.results.tables import Table


@dataclass(frozen=True)
class InterceptFit:
    """The fields are part of the saved format."""

    vector: Array  # coefficients, sigma, sigma_group
    covariance: Covariance
    llf: float
    converged: bool
    effects: Array  # the posterior mean of each cluster's intercept
    variances: Array  # and its posterior variance


class RandomInterceptResults(ParametricResults):
    """The results of `RandomIntercept.fit`.

    A known group's predictive density is normal about its predicted intercept, with that
    intercept's posterior variance added. A new group's has ``sigma_group**2`` added.
    """

    _title = "Random Intercept Regression Results"

    def __init__(self, model: Any, fit: InterceptFit) -> None:
        self.model, self._fit = model, fit
        model._latest = self

    def _record(self) -> dict[str, Any]:
        return vars(self._fit) | {"covariance": vars(self._fit.covariance)}

    @classmethod
    def _from_record(cls, model: Any, record: dict[str, Any]) -> Self:
        return cls(
            model,
            InterceptFit(**record | {"covariance": Covariance.from_record(record["covariance"])}),
        )

    @property
    def _vector(self) -> Array:
        return self._fit.vector

    @property
    def _covariance(self) -> Covariance:
        return self._fit.covariance

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def converged(self) -> bool:
        """Whether MixedLM converged."""
        return self._fit.converged

    @property
    def n_components(self) -> int:
        """1."""
        return 1

    @property
    def random_effects(self) -> pd.Series:
        """Each group's predicted intercept."""
        return pd.Series(self._fit.effects, self.model._labels, name="intercept", copy=True)

    def _predictive(self, rows: Rows, vector: Array | None = None) -> Predictive:
        vector = self._vector if vector is None else vector
        # A new group's code is -1, which picks the prior appended here.
        effect = np.append(self._fit.effects, 0.0)[rows.codes]
        variance = np.append(self._fit.variances, vector[-1] ** 2)[rows.codes] + vector[-2] ** 2
        eta = rows.x @ vector[:-2] + rows.offset + effect
        return Predictive(self.model.family, np.ones((1, 1)), eta[None], (np.sqrt(variance)[None],))

    def _draw_anew(self, rng: np.random.Generator) -> Array:
        rows, (sigma, tau) = Rows.of_fit(self.model._design), self._vector[-2:]
        effects = rng.normal(0.0, tau, len(self._fit.effects))
        return rng.normal(self._predictive(rows.marginal()).mean() + effects[rows.codes], sigma)

    def _term_columns(self) -> dict[tuple[str, str], list[int]]:
        terms = self.model._recipe.column_terms["own"]
        return {("", term): [j for j, other in enumerate(terms) if other == term] for term in terms}

    def _facts(self) -> Pairs:
        return [("Method:", "ML (MixedLM)")]

    def _tables(self, alpha: float) -> list[Table]:
        return [estimates_table(self._estimates(alpha), "", untested=2)]

    def _notes(self) -> list[Note]:
        notes: list[Note] = []
        if not self.converged:
            notes.append(("MixedLM did not converge.", ConvergenceWarning))
        if self._vector[-1] == 0:
            text = "sigma_group is on its boundary, 0: clusters do not differ, and the fit is OLS."
            notes.append((text, BoundaryWarning))
        return [*notes, ("Standard errors come from the Fisher information.", None)]
