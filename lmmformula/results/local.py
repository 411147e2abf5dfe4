"""The results of the local mixture."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from lmmformula._runner import Runner
from lmmformula.exceptions import DataWarning
from lmmformula.likelihood.names import component_labels, distinct_names
from lmmformula.prediction.predictor import LocalPredictor
from lmmformula.records.estimates import LocalEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.fit import Note, on_local
from lmmformula.reporting.notes.power import on_range_of_transform
from lmmformula.reporting.summary import Pairs
from lmmformula.reporting.tables import Table
from lmmformula.results.base import Results
from lmmformula.results.statsmodels_bases import Wrapper

if TYPE_CHECKING:
    from lmmformula.models.local_mixture import LocalMixture


_NO_ERRORS = (
    "LocalMixture has separate coefficients for each group and no standard errors, so it has no "
    "tests and no regression table. Export results.params or results.by_group, which are "
    "DataFrames, or set it beside other models with lmmformula.compare."
)
_NEED_ERRORS = (
    *("bse", "tvalues", "pvalues", "conf_int", "cov_params", "t_test", "wald_test"),
    *("summary_frame", "delta_method", "get_margeff", "get_prediction", "plot_coef"),
)
_NO_GROUPS = (
    "{} has no meaning for LocalMixture, which has no distribution of groups and no standard "
    "errors. Fit a LatentMixture, or use predict_quantile for estimates with no interval."
)
_NO_COMPONENTS = (
    "{} has no meaning for LocalMixture, where every cluster has components of its own. See "
    "results.params for them, or fit a LatentMixture, whose clusters share theirs."
)
_NEED_COMPONENTS = (
    "component_shares",
    "component_means",
    "predict_responsibilities",
    "plot_components",
)


def _plain_names(spec: Specification) -> list[str]:
    return [*spec.exog_names, *spec.family.shape_names, "weight"]


def local_names(spec: Specification) -> list[str]:
    """The parameters that each component of each cluster has."""
    return distinct_names(_plain_names(spec))


class LocalMixtureResults(Results[LocalEstimates], Wrapper):
    """The results of `LocalMixture.fit`.

    The log-likelihood adds up the clusters' own, and the fallback's on the clusters that use it.
    There are no standard errors.
    """

    _title = "Local Mixture Regression Results"
    model: LocalMixture

    if not TYPE_CHECKING:  # a type checker would then accept any attribute

        def __getattr__(self, name: str) -> object:
            # maketables discards errors until it has found a table, so it is told afterwards.
            if name == "__maketables_coef_table__":
                return pd.DataFrame(columns=["b", "se", "t", "p"])
            if name.startswith("__maketables_"):
                raise TypeError(_NO_ERRORS)
            if name in _NEED_ERRORS:
                raise AttributeError(_NO_ERRORS)
            if name in ("group_estimates", "group_draws", "plot_groups"):
                raise AttributeError(_NO_GROUPS.format(name))
            if name in _NEED_COMPONENTS:
                raise AttributeError(_NO_COMPONENTS.format(name))
            return object.__getattribute__(self, name)

    @property
    def _predictor(self) -> LocalPredictor:
        return LocalPredictor(spec=self._spec, estimates=self._estimates)

    def _joint(self, purpose: str, count: int, seed: int, runner: Runner) -> NoReturn:
        raise ValueError(_NO_GROUPS.format(purpose))

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._estimates.llfs.sum())

    @property
    def n_params(self) -> int:
        """The clusters' own parameters, and the fallback's if any cluster uses it."""
        own = sum(fit.n_params for fit in self._estimates.own if fit) + self._spec.n_powers
        return own + (0 if all(self._estimates.own) else self._estimates.fallback.n_params)

    @property
    def converged(self) -> bool:
        """Whether every cluster's fit converged."""
        return all(fit.converged for fit in self._estimates.used)

    @property
    def n_components(self) -> int:
        """The largest K of any cluster; `by_group` has each one's."""
        return max(self._spec.counted(len(fit.pi)) for fit in self._estimates.used)

    @property
    def by_group(self) -> pd.DataFrame:
        """Each cluster's size, K and log-likelihood, and whether it uses the fallback."""
        columns = {
            "nobs": self._spec.sizes,
            "n_components": [self._spec.counted(len(fit.pi)) for fit in self._estimates.used],
            "llf": self._estimates.llfs,
            "converged": [fit.converged for fit in self._estimates.used],
            "fallback": [fit is None for fit in self._estimates.own],
        }
        return pd.DataFrame(columns, self._spec.labels, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """A row for each component of each cluster. A point mass has only its weight."""
        used, labels = self._estimates.used, self._spec.labels
        assert labels is not None
        index = labels.repeat([len(mixture.pi) for mixture in used]).to_frame(index=False)
        components = [label for mixture in used for label in component_labels(len(mixture.pi))]
        index.insert(index.shape[1], "component", components, allow_duplicates=True)
        values = np.vstack([np.column_stack([m.coef, m.shape, m.pi]) for m in used])
        if self._spec.n_masses:
            values[np.equal(components, components[0]), :-1] = np.nan
        return pd.DataFrame(values, pd.MultiIndex.from_frame(index), local_names(self._spec))

    def alternatives(self) -> NoReturn:
        """Not supported: every cluster has a model of its own."""
        raise ValueError(
            "LocalMixture fits every cluster on its own, so it has no neighbouring specifications. "
            "Fit LatentMixture, and see its alternatives()."
        )

    def check(self, data: object = None, **options: object) -> NoReturn:
        """Not supported: every cluster has a model of its own.

        Parameters
        ----------
        data, **options
            As in a mixture's results.
        """
        raise ValueError(
            "LocalMixture fits every cluster on its own, so it says nothing of how groups differ, "
            "which most checks are about. See plot_diagnostics(), or fit LatentMixture and "
            "check() that."
        )

    def _facts(self) -> Pairs:
        return [("Fallback components:", str(self._spec.counted(len(self._estimates.fallback.pi))))]

    def _tables(self, alpha: float, eform: bool) -> list[Table]:
        if eform:
            raise ValueError(
                "eform=True has nothing to act on: the summary of a LocalMixture shows no "
                "coefficients. Take np.exp of the columns of results.params instead."
            )
        table = self.by_group
        parts = [
            (f"K = {k}", part) for k, part in table[~table["fallback"]].groupby("n_components")
        ]
        parts.append(("fallback", table[table["fallback"]]))
        rows = [
            [name, str(len(part)), str(part["nobs"].sum()), f"{part['llf'].sum():.2f}"]
            for name, part in parts
        ]
        return [
            Table(rows, ["", "clusters", "rows", "llf"], "Clusters by their number of components")
        ]

    def _notes(self) -> list[Note]:
        beyond = [Note(text, DataWarning) for text in on_range_of_transform(self._predictor)]
        return on_local(self._spec, self._estimates, _plain_names(self._spec)) + beyond
